/* Puts the requests of daemon/service/control/inspection.h to the daemon, or carries them out in
 * this process, whichever the command line calls for. Its calls block. */
#pragma once

#include "daemon/cli/control_socket.h"
#include "daemon/cli/local_initiator.h"

/* A request that is carried out in this process. */
struct local_request {
    struct resolver *resolver;
    bool keeps_device, is_done;
    struct inspection *inspection; /* NULL unless it is running */
    json_t *result;
    int error;
    struct errmsg errmsg;
};

struct inspector {
    const struct options *options;
    bool is_local;
    uint32_t patience_ms;             /* for each request; 0 for the default */
    struct local_initiator initiator; /* opened on first use */
    struct resolver *for_paths;
    struct resolver *discovered; /* see inspector_discover() */
    struct local_request awaited, ahead;
    const char *ahead_name; /* NULL unless @ahead has been started, and not been asked for yet */
    enum login_role ahead_role;
};

/* Returns EXIT_DONE, or reports why not and returns another exit status. */
int inspector_open(struct inspector *inspector, const struct options *options);
void inspector_close(struct inspector *inspector);
/* The connections to the last targets that were asked outlast the inspector; see
 * local_initiator_reach_and_keep(). So do those of the daemon to NBD servers. This ends them. */
void inspector_drop_kept(const struct options *options);

/* Both return 0 or a negative errno, which is -ECANCELED after SIGINT or SIGTERM. */

/* Takes over @request, and adds @name to it, which must not be a relative path. */
int inspector_ask(struct inspector *inspector, const char *name, enum login_role role,
                  json_t *request, json_t **result, struct errmsg *errmsg);
/* Starts the request that the next inspector_ask() for @name and @role will be, so that its login
 * overlaps that of the one other disk that may be asked meanwhile. Takes over @request. */
void inspector_ask_ahead(struct inspector *inspector, const char *name, enum login_role role,
                         json_t *request);
/* From then on every device is reached as one of that host's, so that its secret stays there. */
int inspector_discover(struct inspector *inspector, const char *host, json_t **result,
                       struct errmsg *errmsg);
