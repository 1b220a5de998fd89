/* The table of requests that the control socket takes. */
#include "daemon/service/control/request.h"

static const struct {
    const char *command;
    void (*handle)(struct request *request);
} handlers[] = {
    { "start", handle_start },
    { "jobs", handle_jobs },
    { "job", handle_job },
    { "pause", handle_steer },
    { "resume", handle_steer },
    { "cancel", handle_steer },
    { "status", handle_status },
    { "ports", handle_ports },
    { "luns", handle_luns },
    { "aliases", handle_aliases },
    { "resolve", handle_resolve },
    { "metrics", handle_metrics },
    { "reload", handle_reload },
    { "batch", handle_batch },
    { "inspect", handle_inspect },
    { "discover", handle_discover },
    { "cutover", handle_switch },
    { "revert", handle_switch },
    { "commit", handle_switch },
    { "snapshots", handle_snapshots },
    { "snapshot create", handle_snapshot_create },
    { "snapshot release", handle_snapshot_end },
    { "snapshot delete", handle_snapshot_end },
    { "changes", handle_changes },
    { "backup of", handle_backup_of },
};

void request_dispatch(struct request *request, const char *line, size_t len)
{
    request->json = json_loadb(line, len, JSON_REJECT_DUPLICATES, NULL);
    if (!json_is_object(request->json)) {
        request_fail(request, "the request is not a JSON object", NULL);
        return;
    }
    for (size_t i = 0; i < COUNT_OF(handlers); i++) {
        if (request_is(request, handlers[i].command)) {
            handlers[i].handle(request);
            return;
        }
    }
    request_fail(request, "the daemon does not know this command", NULL);
}
