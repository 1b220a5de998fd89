/* Starting, steering and listing jobs. A job in memory speaks for itself; the database speaks for
 * the finished ones and for hosts' commands. */
#include "daemon/jobs/job_spec.h"
#include "daemon/service/control/request.h"
#include "daemon/state/history.h"
#include "daemon/state/state.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct query {
    struct state_task task;
    struct request *request; /* NULL once abandoned */
    void (*answer)(struct request *request, struct query *query);
    int64_t from_id;
    unsigned limit;
    json_t *rows;
    char *saved_job; /* when one row is asked for, and it is a job's */
};

static int64_t requested_id(const struct request *request)
{
    return (int64_t)json_count_at(request->json, "id");
}

static json_t *describe_stored(const struct copy_row *row)
{
    if (!row->job)
        return json_from_row(row);
    json_t *spec = json_loads(row->job, 0, NULL);
    json_t *more = json_pack("{so so}", "bytes_checkpointed", json_count(row->bytes_done),
                             "bytes_verified", json_count(json_count_at(spec, "verified")));
    json_decref(spec);
    return json_merged(json_from_row(row), more);
}

static bool add_row(void *context, const struct copy_row *row)
{
    struct query *query = context;
    if (query->limit == 1 && row->job) {
        query->saved_job = strdup(row->job);
        if (!query->saved_job)
            return false;
    }
    return json_array_append_new(query->rows, describe_stored(row)) == 0;
}

static int query_run(struct state_task *task, struct sqlite3 *db)
{
    struct query *query = CONTAINER_OF(task, struct query, task);
    return copies_list(db, query->from_id, query->limit, add_row, query);
}

static void query_done(struct state_task *task, const struct errmsg *errmsg)
{
    struct query *query = CONTAINER_OF(task, struct query, task);
    if (query->request) {
        query->request->abandon = NULL;
        if (errmsg)
            request_fail(query->request, errmsg->text, NULL);
        else
            query->answer(query->request, query);
    }
    json_decref(query->rows);
    free(query->saved_job);
    free(query);
}

static void query_abandon(struct request *request)
{
    ((struct query *)request->context)->request = NULL;
}

static void query_rows(struct request *request, int64_t from_id, unsigned limit,
                       void (*answer)(struct request *, struct query *))
{
    struct query *query = malloc(sizeof(*query));
    if (!query) {
        request_reply(request, NULL);
        return;
    }
    *query = (struct query){ .task = { .run = query_run, .done = query_done },
                             .request = request,
                             .answer = answer,
                             .from_id = from_id,
                             .limit = limit,
                             .rows = json_array() };
    request->abandon = query_abandon;
    request->context = query;
    history_publish(request->services->history);
    state_submit(request->services->state, &query->task);
}

static void answer_page(struct request *request, struct query *query)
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

void handle_jobs(struct request *request)
{
    int64_t before = (int64_t)json_count_at(request->json, "before");
    query_rows(request, before > 0 ? before - 1 : INT64_MAX, REQUEST_PAGE_ENTRIES, answer_page);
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

void handle_start(struct request *request)
{
    struct errmsg errmsg;
    struct job_spec *spec;
    int error = job_spec_from_request(request->json, &spec, &errmsg);
    if (error == 0) {
        /* The kernel vouches for the number. The name is the client's word. */
        const char *user = json_text_at(request->json, "user");
        text_format(spec->requester, sizeof(spec->requester), "uid %u", request->uid);
        if (user[0])
            text_append(spec->requester, sizeof(spec->requester), " (%.64s)", user);
        error = jobs_start(request->services->jobs, spec, waiter_of(request), &errmsg);
    }
    if (error < 0)
        request_fail(request, errmsg.text, NULL);
}

typedef int job_action_fn(struct job *job, struct job_waiter *waiter, struct errmsg *errmsg);

/* Returns false if the job is not in memory. With no @action, it is only described. */
static bool act_in_memory(struct request *request, job_action_fn *action)
{
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    if (!job)
        return false;
    struct errmsg errmsg;
    int error = action ? action(job, waiter_of(request), &errmsg) : -EALREADY;
    if (error == -EALREADY)
        request_reply(request, job_describe(job));
    else if (error < 0)
        request_fail(request, errmsg.text, NULL);
    return true;
}

/* Ends the request if there is no such row. */
static json_t *find_row(struct request *request, const struct query *query)
{
    json_t *row = json_array_get(query->rows, 0);
    if (row && (int64_t)json_count_at(row, "id") == query->from_id)
        return row;
    struct errmsg errmsg;
    errmsg_set(&errmsg, 0, "there is no job %" PRId64, query->from_id);
    request_fail(request, errmsg.text, NULL);
    return NULL;
}

static void describe_row(struct request *request, struct query *query)
{
    json_t *row = find_row(request, query);
    if (row)
        request_reply(request, json_incref(row));
}

static void refuse_row(struct request *request, struct query *query)
{
    const json_t *row = find_row(request, query);
    if (!row)
        return;
    struct errmsg errmsg;
    if (query->saved_job)
        errmsg_set(&errmsg, 0, "job %" PRId64 " has ended: its state is %s", query->from_id,
                   json_text_at(row, "state"));
    else
        errmsg_set(&errmsg, 0, "copy %" PRId64 " is a host's command, which only the host steers",
                   query->from_id);
    request_fail(request, errmsg.text, NULL);
}

static void apply_rate(const struct request *request)
{
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    uint64_t rate_bytes = json_count_at(request->json, "rate");
    if (job && rate_bytes > 0)
        job_set_rate(job, min_u64(rate_bytes, DEVICE_MAX_BYTES));
}

static void revive_row(struct request *request, struct query *query)
{
    const json_t *row = json_array_get(query->rows, 0);
    struct errmsg errmsg;
    if (act_in_memory(request, job_resume))
        return;
    if (!query->saved_job || (int64_t)json_count_at(row, "id") != query->from_id ||
        strcmp(json_text_at(row, "state"), "failed") != 0)
        refuse_row(request, query);
    else if (jobs_revive(request->services->jobs, query->from_id, query->saved_job,
                         waiter_of(request), &errmsg) < 0)
        request_fail(request, errmsg.text, NULL);
    else
        apply_rate(request);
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

static bool linger(struct request *request)
{
    struct job *job = jobs_find(request->services->jobs, requested_id(request));
    request->waiter.answered = job_changed;
    if (!job || !request->may_linger || !json_is_true(json_object_get(request->json, "linger")) ||
        job_watch(job, &request->waiter) < 0)
        return false;
    request->abandon = stop_lingering;
    timer_start(request->services->loop, &request->linger, REQUEST_LINGER_MS, lingered);
    return true;
}

void handle_job(struct request *request)
{
    if (!linger(request) && !act_in_memory(request, NULL))
        query_rows(request, requested_id(request), 1, describe_row);
}

void handle_pause(struct request *request)
{
    if (!act_in_memory(request, job_pause))
        query_rows(request, requested_id(request), 1, refuse_row);
}

void handle_cancel(struct request *request)
{
    if (!act_in_memory(request, job_cancel))
        query_rows(request, requested_id(request), 1, refuse_row);
}

void handle_resume(struct request *request)
{
    apply_rate(request);
    if (!act_in_memory(request, job_resume))
        query_rows(request, requested_id(request), 1, revive_row);
}
