/* One request on the control socket, and the handlers that answer it.
 *
 * A request is {"command": NAME, ...}. Its answer has a "result", an "error", or both. The
 * connection owns the request. Its handler ends it exactly once, unless the connection is dropped
 * first.
 *
 * A result's "payload" is a string of raw bytes, which follow the answer's line instead of
 * standing in it: parsing them as JSON would take longer than reading them from the disk. */
#pragma once

#include "daemon/jobs/jobs.h"
#include "daemon/service/reload.h"
#include "daemon/state/json.h"
#include "transports/support/loop.h"

#define REQUEST_MAX_BYTES (256 * KIB)
/* Long lists are fetched a page at a time, so no answer holds up the loop or grows with them. */
#define REQUEST_PAGE_ENTRIES 200
/* "job" with "linger" is answered after this long, or as soon as the job ends. */
#define REQUEST_LINGER_MS 100

struct request {
    struct services *services;
    json_t *json;
    unsigned uid;
    uint64_t uptime_s;
    bool may_linger;                                       /* there are connections to spare */
    void (*send)(struct request *request, json_t *answer); /* for the two calls below */

    struct reload_wait reload;
    struct job_waiter waiter; /* cancelled if the socket is closed first */
    struct timer linger;
    /* Set by a handler that answers later in another way. After it, the request is gone. */
    void (*abandon)(struct request *request);
    void *context;
};

/* Each ends the request. They take over @result, which is NULL only for lack of memory. */
void request_reply(struct request *request, json_t *result);
void request_fail(struct request *request, const char *error, json_t *result);

void handle_start(struct request *request);
void handle_batch(struct request *request);
void handle_jobs(struct request *request);
void handle_job(struct request *request);
void handle_pause(struct request *request);
void handle_resume(struct request *request);
void handle_cancel(struct request *request);
void handle_cutover(struct request *request);
void handle_revert(struct request *request);
void handle_commit(struct request *request);

void handle_snapshots(struct request *request);
void handle_snapshot_create(struct request *request);
void handle_snapshot_release(struct request *request);
void handle_snapshot_delete(struct request *request);
void handle_changes(struct request *request);
void handle_backup_of(struct request *request);

void handle_status(struct request *request);
void handle_ports(struct request *request);
void handle_luns(struct request *request);
void handle_aliases(struct request *request);
void handle_resolve(struct request *request);
void handle_inspect(struct request *request);
void handle_discover(struct request *request);
void handle_metrics(struct request *request);
void handle_reload(struct request *request);

/* Takes a line of any bytes, and ends @request now or later. */
void request_dispatch(struct request *request, const char *line, size_t len);
