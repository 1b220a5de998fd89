/* cutover, revert and commit. Each takes "ids", and answers with those of the jobs that are still
 * in memory. */
#include "daemon/jobs/move_job.h"
#include "daemon/service/control/request.h"

#include <errno.h>
#include <stdlib.h>

struct switch_request {
    struct request *request; /* NULL once abandoned */
};

static void reply(struct request *request)
{
    json_t *list = json_array(), *id;
    size_t index;

    json_array_foreach (json_object_get(request->json, "ids"), index, id) {
        const struct job *job = jobs_find(request->services->jobs, json_integer_value(id));

        if (job)
            list = json_appended(list, job_describe(job));
    }
    request_reply(request, list);
}

static void switched(void *context, const struct errmsg *errmsg)
{
    struct request *request = ((struct switch_request *)context)->request;

    free(context);
    if (!request)
        return;
    request->abandon = NULL;
    if (errmsg)
        request_fail(request, errmsg->text, NULL);
    else
        reply(request);
}

static void abandon(struct request *request)
{
    ((struct switch_request *)request->context)->request = NULL;
}

static void handle(struct request *request, enum switchover_action action)
{
    const json_t *list = json_object_get(request->json, "ids");
    size_t count = json_array_size(list);
    int64_t ids[SWITCHOVER_MAX_MOVES];
    struct errmsg errmsg = { "out of memory" };
    struct switch_request *pending = malloc(sizeof(*pending));
    int error = pending ? 0 : -ENOMEM;

    if (count == 0 || count > COUNT_OF(ids))
        error = errmsg_set(&errmsg, -EINVAL, "give 1 to %zu jobs", COUNT_OF(ids));
    for (size_t i = 0; !error && i < count; i++)
        ids[i] = json_integer_value(json_array_get(list, i));
    if (!error)
        error =
            jobs_switch(request->services->jobs, action, ids, count, switched, pending, &errmsg);
    if (!error) {
        pending->request = request;
        request->context = pending;
        request->abandon = abandon;
        return;
    }
    free(pending);
    if (error == -EALREADY)
        reply(request);
    else
        request_fail(request, errmsg.text, NULL);
}

void handle_cutover(struct request *request)
{
    handle(request, SWITCHOVER_CUTOVER);
}

void handle_revert(struct request *request)
{
    handle(request, SWITCHOVER_REVERT);
}

void handle_commit(struct request *request)
{
    handle(request, SWITCHOVER_COMMIT);
}
