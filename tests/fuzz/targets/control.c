/* Lines for the control socket, each also read as a saved job. They go to the real handlers, and
 * each must be answered. The answers come here, in place of a socket. A line of one byte gives the
 * jobs time to get on. */
#include "aliases/locator.h"
#include "daemon/jobs/job_json.h"
#include "daemon/service/control/request.h"
#include "daemon/services.h"
#include "tests/fuzz/lib/fuzz.h"
#include "tests/fuzz/lib/fuzz_daemon.h"

#include <stdlib.h>
#include <string.h>

#define MAX_LINES 10
#define PAUSE_MS 3

static bool answered;
static bool may_have_saved; /* a job or a snapshot, which the next input must not find */

static void take_answer(struct request *request, json_t *answer)
{
    /* Raw bytes, which are sent apart. */
    json_object_del(json_object_get(answer, "result"), "payload");

    char *text = json_dumps(answer, 0);

    assert(text && !answered);
    assert(!json_object_get(answer, "error") || json_text_at(answer, "error")[0]);
    answered = true;
    request->abandon = NULL;
    free(text);
    json_decref(answer);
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

static bool job_names_a_file(const json_t *json)
{
    bool names_one = json_object_get(json, "map") != NULL;
    struct job_spec *spec = NULL;
    struct locator locator;

    if (job_spec_from_request(json, &spec, NULL) == 0) {
        check_round_trip(spec);
        may_have_saved = true;
        for (size_t i = 0; i <= spec->source_count; i++)
            names_one |=
                locator_parse(spec->disks[i].name, &locator, NULL) || locator.kind == LOCATE_PATH;
    }
    job_spec_free(spec);
    return names_one;
}

static bool is_path(const json_t *name)
{
    char *text = json_exact_text(name);
    struct locator locator;
    bool is_one = text && locator_parse(text, &locator, NULL) == 0 && locator.kind == LOCATE_PATH;

    free(text);
    return is_one;
}

/* A job may name any file of the machine, and a reload reads one. Neither is let through. */
static bool is_let_through(struct view line)
{
    json_t *json = json_loadb((const char *)line.data, line.len, JSON_REJECT_DUPLICATES, NULL);
    const json_t *jobs = json_object_get(json, "jobs");
    const char *command = json_text_at(json, "command");
    bool harmless = strcmp(command, "reload") != 0 && !job_names_a_file(json);

    for (size_t i = 0; i < json_array_size(jobs); i++)
        harmless &= !job_names_a_file(json_array_get(jobs, i));
    if (strcmp(command, "inspect") == 0)
        harmless &= !is_path(json_object_get(json, "name"));
    may_have_saved |= strcmp(command, "snapshot create") == 0;
    json_decref(json);
    return harmless;
}

static void ask(struct services *services, struct view line)
{
    struct request request = { .services = services, .may_linger = true, .send = take_answer };

    answered = false;
    request_dispatch(&request, (const char *)line.data, line.len);
    loop_run_until(services->loop, &answered);
    assert(answered);
    json_decref(request.json);
    json_decref(request.gathered);
}

static void on_pause_over(struct timer *timer)
{
    (void)timer;
}

static void let_time_pass(struct loop *loop)
{
    struct timer pause = { 0 };

    timer_start(loop, &pause, PAUSE_MS, on_pause_over);
    while (timer_armed(&pause))
        loop_step(loop);
}

void fuzz_one(struct view input)
{
    struct services *services = NULL;

    may_have_saved = false;
    for (size_t i = 0; i < MAX_LINES && input.len > 0; i++) {
        struct view line = fuzz_piece(&input);
        struct job_spec *spec = NULL;

        if (job_spec_from_saved(fuzz_text(line), &spec, NULL) == 0)
            check_round_trip(spec);
        job_spec_free(spec);
        if (line.len == 1 && services && may_have_saved)
            let_time_pass(services->loop);
        if (!is_let_through(line))
            continue;
        if (!services)
            services = fuzz_daemon_open_jobs();
        ask(services, line);
    }
    if (services)
        fuzz_daemon_close_jobs(may_have_saved);
}
