/* One request on the control socket, and the handlers that answer it.
 *
 * A request is {"command": NAME, ...}. Its answer has a "result", an "error", or both. The
 * connection owns the request. Its handler ends it exactly once, unless the connection is dropped
 * first and the request is not @awaited.
 *
 * A result's "payload" is a string of raw bytes, which follow the answer's line instead of
 * standing in it: parsing them as JSON would take longer than reading them from the disk. */
#pragma once

#include "daemon/jobs/jobs.h"
#include "daemon/luns/snapshot.h"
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
    struct snapshots_waiter snapshots_waiter;

    /* For a handler that answers later in another way. */
    void *context;
    json_t *gathered;                         /* released with the request */
    void (*abandon)(struct request *request); /* optional: the connection is dropped */
    bool awaited; /* work that cannot be abandoned will end it, so it outlives the connection */
    bool dropped; /* the services may be gone */
};

/* Each ends the request. They take over @result, which is NULL only for lack of memory. */
void request_reply(struct request *request, json_t *result);
void request_fail(struct request *request, const char *error, json_t *result);
PRINTF_LIKE(2) void request_refuse(struct request *request, const char *format, ...);
/* When awaited work has ended: ends the request and returns true if there is a @failure, or nobody
 * to answer. */
bool request_ends_early(struct request *request, const struct errmsg *failure);

void handle_start(struct request *request);
void handle_batch(struct request *request);
void handle_jobs(struct request *request);
void handle_job(struct request *request);
void handle_steer(struct request *request);  /* pause, resume and cancel */
void handle_switch(struct request *request); /* cutover, revert and commit */

void handle_snapshots(struct request *request);
void handle_snapshot_create(struct request *request);
void handle_snapshot_end(struct request *request); /* release and delete */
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

bool request_is(const struct request *request, const char *command);
/* Takes a line of any bytes, and ends @request now or later. */
void request_dispatch(struct request *request, const char *line, size_t len);
