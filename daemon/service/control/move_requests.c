/* cutover, revert and commit. Each takes "ids", and answers with those of the jobs that are still
 * in memory. */
#include "daemon/jobs/move_job.h"
#include "daemon/service/control/request.h"

#include <errno.h>

static void switched(void *context, const struct errmsg *errmsg)
{
    struct request *request = context;
    json_t *id;
    size_t index;

    if (request_ends_early(request, errmsg))
        return;

    json_t *list = json_array();

    json_array_foreach (json_object_get(request->json, "ids"), index, id) {
        const struct job *job = jobs_find(request->services->jobs, json_integer_value(id));

        if (job)
            list = json_appended(list, job_describe(job));
    }
    request_reply(request, list);
}

void handle_switch(struct request *request)
{
    enum switchover_action action = request_is(request, "cutover")  ? SWITCHOVER_CUTOVER
                                    : request_is(request, "revert") ? SWITCHOVER_REVERT
                                                                    : SWITCHOVER_COMMIT;
    const json_t *list = json_object_get(request->json, "ids");
    size_t count = json_array_size(list);
    int64_t ids[SWITCHOVER_MAX_MOVES];
    struct errmsg errmsg = { "out of memory" };

    if (count == 0 || count > COUNT_OF(ids)) {
        request_refuse(request, "give 1 to %zu jobs", COUNT_OF(ids));
        return;
    }
    for (size_t i = 0; i < count; i++)
        ids[i] = json_integer_value(json_array_get(list, i));
    request->awaited = true;

    int error =
        jobs_switch(request->services->jobs, action, ids, count, switched, request, &errmsg);

    if (error)
        switched(request, error == -EALREADY ? NULL : &errmsg);
}
