/* Lines for the control socket, each also read as a saved job. They go to the real handlers, and
 * each must be answered. The linker sends the answers here, in place of a socket. */
#include "aliases/locator.h"
#include "daemon/control/request.h"
#include "daemon/jobs/plan.h"
#include "daemon/services.h"
#include "tests/fuzz/lib/fuzz.h"
#include "tests/fuzz/lib/site.h"

#include <stdlib.h>
#include <string.h>

#define MAX_LINES 6

static bool answered;
static int64_t answered_id;

void __wrap_request_reply(struct request *request, json_t *result);
void __wrap_request_fail(struct request *request, const char *error, json_t *result);

void __wrap_request_reply(struct request *request, json_t *result)
{
    char *text = json_dumps(result, JSON_ENCODE_ANY);

    assert(text && !answered);
    answered = true;
    answered_id = (int64_t)json_count_at(result, "id");
    request->abandon = NULL;
    free(text);
    json_decref(result);
}

void __wrap_request_fail(struct request *request, const char *error, json_t *result)
{
    assert(error[0]);
    __wrap_request_reply(request, result ? result : json_null());
}

static void check_round_trip(const struct plan *plan)
{
    json_t *json = plan_to_json(plan);
    char *text = json_dumps(json, 0);
    struct plan *again = NULL;
    int error = plan_from_saved(text, &again, NULL);

    assert(error == 0 && again->len_bytes == plan->len_bytes);
    for (size_t i = 0; i <= plan->source_count; i++)
        assert(strcmp(again->disks[i].name, plan->disks[i].name) == 0 &&
               again->disks[i].at_bytes == plan->disks[i].at_bytes);
    plan_free(again);
    free(text);
    json_decref(json);
}

/* A job may name any file of the machine, and a reload reads one. Neither is let through. */
static bool stays_in_the_site(struct view line)
{
    json_t *json = json_loadb((const char *)line.data, line.len, JSON_REJECT_DUPLICATES, NULL);
    bool stays = strcmp(json_text_at(json, "command"), "reload") != 0;
    struct plan *plan = NULL;
    struct locator locator;

    if (plan_from_request(json, &plan, NULL) == 0) {
        check_round_trip(plan);
        for (size_t i = 0; i <= plan->source_count; i++)
            stays &=
                !locator_parse(plan->disks[i].name, &locator, NULL) && locator.kind != LOCATE_PATH;
    }
    plan_free(plan);
    json_decref(json);
    return stays;
}

static void ask(struct services *services, struct view line)
{
    struct request request = { .services = services, .may_linger = true };

    answered = false;
    request_dispatch(&request, (const char *)line.data, line.len);
    loop_run_until(services->loop, &answered);
    assert(answered);
    json_decref(request.json);
}

/* So that no job outlives its input. */
static void cancel(struct services *services, int64_t id)
{
    char line[64];

    text_format(line, sizeof(line), "{\"command\":\"cancel\",\"id\":%jd}", (intmax_t)id);
    ask(services, (struct view){ (uint8_t *)line, strlen(line) });
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

void fuzz_one(struct view input)
{
    struct services *services = NULL;
    int64_t ids[MAX_LINES] = { 0 };
    bool closed = false;

    for (size_t i = 0; i < MAX_LINES && input.len > 0; i++) {
        struct view line = fuzz_piece(&input);
        struct plan *plan = NULL;

        if (plan_from_saved(fuzz_text(line), &plan, NULL) == 0)
            check_round_trip(plan);
        plan_free(plan);
        if (!stays_in_the_site(line))
            continue;
        if (!services) {
            services = site_open();
            int error = jobs_open(services, &services->jobs, NULL);
            assert(error == 0);
        }
        ask(services, line);
        ids[i] = answered_id;
    }
    if (!services)
        return;
    for (size_t i = 0; i < MAX_LINES; i++) {
        if (ids[i])
            cancel(services, ids[i]);
    }
    jobs_close(services->jobs, set_flag, &closed);
    loop_run_until(services->loop, &closed);
    services->jobs = NULL;
    site_close();
}
