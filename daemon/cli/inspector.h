/* Puts the requests of daemon/service/control/inspection.h to the daemon, or carries them out in
 * this process, whichever the command line calls for. Its calls block. */
#pragma once

#include "daemon/cli/control_socket.h"
#include "daemon/cli/local_initiator.h"

struct inspector {
    const struct options *options;
    bool is_local;
    uint32_t patience_ms; /* for each request; 0 for the default */
    struct control_socket control;
    struct local_initiator initiator; /* opened on first use */
    /* For the target in hand, and kept while the requests are for that one. */
    struct resolver *resolver;
    char resolver_key[DEVICE_NAME_SIZE];
    bool resolver_is_fixed; /* by inspector_discover() */
    struct inspection *inspection;
};

/* Returns EXIT_DONE, or reports why not and returns another exit status. */
int inspector_open(struct inspector *inspector, const struct options *options);
void inspector_close(struct inspector *inspector);
/* The connections to the last two NBD servers that were asked outlast the inspector, here or in the
 * daemon; see local_initiator_keep(). This ends them. */
void inspector_drop_kept(void);

/* Both return 0 or a negative errno, which is -ECANCELED after SIGINT or SIGTERM. */

/* Takes over @request, and adds @name to it, which must not be a relative path. */
int inspector_ask(struct inspector *inspector, const char *name, enum login_role role,
                  json_t *request, json_t **result, struct errmsg *errmsg);
/* From then on every device is reached as one of that host's, so that its secret stays there. */
int inspector_discover(struct inspector *inspector, const char *host, json_t **result,
                       struct errmsg *errmsg);
