/* Lines for the control socket, each also read as a saved job. They go to the real handlers, and
 * each must be answered. The linker sends the answers here, in place of a socket. */
#include "aliases/locator.h"
#include "daemon/jobs/job_json.h"
#include "daemon/luns/snapshot.h"
#include "daemon/service/control/request.h"
#include "daemon/services.h"
#include "tests/fuzz/lib/fuzz.h"
#include "tests/fuzz/lib/fuzz_daemon.h"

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

static void check_round_trip(const struct job_spec *spec)
{
    json_t *json = job_spec_to_json(spec);
    char *text = json_dumps(json, 0);
    struct job_spec *again = NULL;
    int error = job_spec_from_saved(text, &again, NULL);

    assert(error == 0 && again->len_bytes == spec->len_bytes);
    for (size_t i = 0; i <= spec->source_count; i++)
        assert(strcmp(again->disks[i].name, spec->disks[i].name) == 0 &&
               again->disks[i].at_bytes == spec->disks[i].at_bytes);
    job_spec_free(again);
    free(text);
    json_decref(json);
}

/* A job may name any file of the machine, and a reload reads one. Neither is let through. */
static bool touches_no_file(struct view line)
{
    json_t *json = json_loadb((const char *)line.data, line.len, JSON_REJECT_DUPLICATES, NULL);
    bool harmless = strcmp(json_text_at(json, "command"), "reload") != 0 &&
                    !json_object_get(json, "jobs") && !json_object_get(json, "map");
    struct job_spec *spec = NULL;
    struct locator locator;

    if (job_spec_from_request(json, &spec, NULL) == 0) {
        check_round_trip(spec);
        for (size_t i = 0; i <= spec->source_count; i++)
            harmless &=
                !locator_parse(spec->disks[i].name, &locator, NULL) && locator.kind != LOCATE_PATH;
    }
    if (strcmp(json_text_at(json, "command"), "inspect") == 0)
        harmless &= strncmp(json_text_at(json, "name"), "lun:", 4) == 0;
    job_spec_free(spec);
    json_decref(json);
    return harmless;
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
        struct job_spec *spec = NULL;

        if (job_spec_from_saved(fuzz_text(line), &spec, NULL) == 0)
            check_round_trip(spec);
        job_spec_free(spec);
        if (!touches_no_file(line))
            continue;
        if (!services) {
            services = fuzz_daemon_open();
            int error = snapshot_table_open(services, &services->snapshots, NULL);
            if (error == 0)
                error = jobs_open(services, &services->jobs, NULL);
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
    jobs_stop(services->jobs);
    jobs_close(services->jobs, set_flag, &closed);
    loop_run_until(services->loop, &closed);
    services->jobs = NULL;
    snapshot_table_close(services->snapshots);
    services->snapshots = NULL;
    fuzz_daemon_close();
}
