/* Starting, steering and listing jobs. A job in memory speaks for itself; the database speaks for
 * the finished ones and for hosts' commands. */
#include "daemon/jobs/job_store.h"
#include "daemon/service/control/request.h"
#include "daemon/state/history.h"
#include "daemon/state/state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct job_query {
    struct state_task task;
    struct request *request;
    int64_t from_id;
    bool is_page;   /* of the list, rather than one job */
    bool loads_job; /* into @spec, if the row is a failed job's */
    json_t *rows;
    struct sqlite3 *db;
    struct job_spec *spec;
};

static int64_t requested_id(const struct request *request)
{
    return (int64_t)json_count_at(request->json, "id");
}

static void job_answered(struct job_waiter *waiter, const struct job *job,
                         const struct errmsg *errmsg)
{
    struct request *request = CONTAINER_OF(waiter, struct request, waiter);
    if (errmsg)
        request_fail(request, errmsg->text, job_describe(job));
    else
        request_reply(request, job_describe(job));
}

static struct job_waiter *waiter_of(struct request *request)
{
    request->waiter.answered = job_answered;
    return &request->waiter;
}

/* The kernel vouches for the number. The name is the client's word. */
static void name_requester(const struct request *request, struct job_spec *spec)
{
    const char *user = json_text_at(request->json, "user");
    text_format(spec->requester, sizeof(spec->requester), "uid %u", request->uid);
    if (user[0])
        text_append(spec->requester, sizeof(spec->requester), " (%.64s)", user);
}

void handle_start(struct request *request)
{
    struct errmsg errmsg;
    struct job_spec *spec;
    int error = job_spec_from_request(request->json, &spec, &errmsg);
    if (error == 0) {
        name_requester(request, spec);
        error = jobs_start(request->services->jobs, spec, waiter_of(request), &errmsg);
    }
    if (error < 0)
        request_fail(request, errmsg.text, NULL);
}

static void batch_saved(struct job_waiter *waiter, const struct job *last,
                        const struct errmsg *errmsg)
{
    struct request *request = CONTAINER_OF(waiter, struct request, waiter);
    if (request_ends_early(request, errmsg))
        return;
    json_t *ids = json_array();
    for (size_t left = json_array_size(json_object_get(request->json, "jobs")); left-- > 0;)
        ids = json_appended(ids, json_integer(job_id(last) - (int64_t)left));
    request_reply(request,
                  json_pack("{sI so}", "batch", (json_int_t)job_spec_of(last)->batch, "ids", ids));
}

/* The caller frees @specs, also after an error. */
static int read_batch(const struct request *request, struct job_spec **specs, size_t count,
                      struct errmsg *errmsg)
{
    uint64_t parallel = json_count_at(request->json, "parallel");
    if (count == 0 || count > JOBS_MAX_IN_BATCH || parallel == 0 || parallel > JOBS_MAX_PARALLEL)
        return errmsg_set(errmsg, -EINVAL, "a batch has 1 to %d jobs, and runs 1 to %d at a time",
                          JOBS_MAX_IN_BATCH, JOBS_MAX_PARALLEL);
    for (size_t i = 0; i < count; i++) {
        const json_t *json = json_array_get(json_object_get(request->json, "jobs"), i);
        if (job_spec_from_request(json, &specs[i], errmsg) < 0)
            return -EINVAL;
        if (specs[i]->dry_run)
            return errmsg_set(errmsg, -EINVAL, "a dry run cannot be part of a batch");
        name_requester(request, specs[i]);
        specs[i]->parallel = parallel;
        specs[i]->rate_bytes = min_u64(json_count_at(request->json, "rate"), DEVICE_MAX_BYTES);
    }
    return 0;
}

void handle_batch(struct request *request)
{
    struct job_spec *specs[JOBS_MAX_IN_BATCH] = { 0 };
    size_t count = json_array_size(json_object_get(request->json, "jobs"));
    struct errmsg errmsg;
    request->waiter.answered = batch_saved;
    int error = read_batch(request, specs, count, &errmsg);
    for (size_t i = 0; error < 0 && i < COUNT_OF(specs); i++)
        job_spec_free(specs[i]);
    if (error < 0 ||
        jobs_start_batch(request->services->jobs, (int64_t)json_count_at(request->json, "batch"),
                         specs, count, &request->waiter, &errmsg) < 0)
        request_fail(request, errmsg.text, NULL);
}

/* A rate that comes with a resume also holds if the job is running already. */
static void apply_rate(const struct request *request)
{
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    uint64_t rate_bytes = json_count_at(request->json, "rate");
    if (job && rate_bytes > 0)
        job_set_rate(job, min_u64(rate_bytes, DEVICE_MAX_BYTES));
}

/* Returns false if the job is not in memory. */
static bool steer_in_memory(struct request *request)
{
    enum job_state goal = request_is(request, "resume")  ? JOB_RUNNING
                          : request_is(request, "pause") ? JOB_PAUSED
                                                         : JOB_CANCELLED;
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    if (!job)
        return false;
    if (goal == JOB_RUNNING)
        apply_rate(request);
    struct errmsg errmsg;
    int error = job_steer(job, goal, waiter_of(request), &errmsg);
    if (error == -EALREADY)
        request_reply(request, job_describe(job));
    else if (error < 0)
        request_fail(request, errmsg.text, NULL);
    return true;
}

static void revive_row(struct request *request, struct job_query *query)
{
    struct job_spec *spec = query->spec;
    struct errmsg errmsg = { "the saved job is damaged" };
    query->spec = NULL;
    if (!spec ||
        jobs_revive(request->services->jobs, query->from_id, spec, waiter_of(request), &errmsg) < 0)
        request_fail(request, errmsg.text, NULL);
    else
        apply_rate(request);
}

/* For a job that was not in memory: it can be described, or if it has failed, resumed. */
static void answer_row(struct request *request, struct job_query *query)
{
    json_t *row = json_array_get(query->rows, 0);
    int64_t id = query->from_id;
    if (!row || (int64_t)json_count_at(row, "id") != id)
        request_refuse(request, "there is no job %" PRId64, id);
    else if (request_is(request, "job"))
        request_reply(request, json_incref(row));
    else if (strcmp(json_text_at(row, "origin"), "operator") != 0)
        request_refuse(request, "copy %" PRId64 " is a host's command, which only the host steers",
                       id);
    else if (query->loads_job && strcmp(json_text_at(row, "state"), "failed") == 0)
        revive_row(request, query);
    else
        request_refuse(request, "job %" PRId64 " has ended: its state is %s", id,
                       json_text_at(row, "state"));
}

static void answer_page(struct request *request, struct job_query *query)
{
    size_t index;
    json_t *row;
    json_array_foreach (query->rows, index, row) {
        const struct job *job =
            jobs_find(request->services->jobs, (int64_t)json_count_at(row, "id"));
        if (job)
            json_array_set_new(query->rows, index, job_describe(job));
    }
    request_reply(request, json_incref(query->rows));
}

static bool add_row(void *context, const struct copy_row *row)
{
    struct job_query *query = context;
    if (query->loads_job && row->job && strcmp(row->state, "failed") == 0 &&
        job_store_load(query->db, row, &query->spec) == -ENOMEM)
        return false;
    json_t *json = stored_row_to_json(row);
    /* A page stays small. One job, asked for by its ID, has all. */
    if (query->is_page)
        json_object_del(json, "extents");
    return json_array_append_new(query->rows, json) == 0;
}

static int query_run(struct state_task *task, struct sqlite3 *db)
{
    struct job_query *query = CONTAINER_OF(task, struct job_query, task);
    query->db = db;
    return copies_list(db, query->from_id, query->is_page ? REQUEST_PAGE_ENTRIES : 1, add_row,
                       query);
}

static void query_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct job_query *query = CONTAINER_OF(task, struct job_query, task);
    struct request *request = query->request;
    request->awaited = false; /* the wait for a resumed job can be cancelled */
    /* Another request may have resumed the job meanwhile. */
    if (!request_ends_early(request, errmsg) && !(query->loads_job && steer_in_memory(request)))
        (query->is_page ? answer_page : answer_row)(request, query);
    json_decref(query->rows);
    job_spec_free(query->spec);
    free(query);
}

static void query_rows(struct request *request, int64_t from_id)
{
    struct job_query *query = malloc(sizeof(*query));
    if (!query) {
        request_reply(request, NULL);
        return;
    }
    *query = (struct job_query){ .task = { .run = query_run, .done = query_done },
                                 .request = request,
                                 .from_id = from_id,
                                 .is_page = request_is(request, "jobs"),
                                 .loads_job = request_is(request, "resume"),
                                 .rows = json_array() };
    request->awaited = true;
    history_publish(request->services->history);
    state_submit(request->services->state, &query->task);
}

void handle_jobs(struct request *request)
{
    int64_t before = (int64_t)json_count_at(request->json, "before");
    query_rows(request, before > 0 ? before - 1 : INT64_MAX);
}

static void stop_lingering(struct request *request)
{
    timer_stop(&request->linger);
    job_waiter_cancel(&request->waiter);
}

static void job_changed(struct job_waiter *waiter, const struct job *job,
                        const struct errmsg *errmsg)
{
    struct request *request = CONTAINER_OF(waiter, struct request, waiter);
    (void)errmsg; /* another request's, and the description has the job's own */
    stop_lingering(request);
    request_reply(request, job_describe(job));
}

static void lingered(struct timer *timer)
{
    struct request *request = CONTAINER_OF(timer, struct request, linger);
    job_changed(&request->waiter, request->waiter.job, NULL);
}

void handle_job(struct request *request)
{
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    request->waiter.answered = job_changed;
    if (!job) {
        query_rows(request, requested_id(request));
    } else if (request->may_linger && json_flag_at(request->json, "linger") &&
               job_watch(job, &request->waiter) == 0) {
        request->abandon = stop_lingering;
        timer_start(request->services->loop, &request->linger, REQUEST_LINGER_MS, lingered);
    } else {
        request_reply(request, job_describe(job));
    }
}

void handle_steer(struct request *request)
{
    if (!steer_in_memory(request))
        query_rows(request, requested_id(request));
}
