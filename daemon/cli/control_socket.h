/* xcopyctl's end of the daemon's control socket. Each request is a connection of its own, and the
 * call blocks until it is answered; daemon/service/control has the requests. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/config/config.h"

struct control_socket {
    const struct options *options;
    char path[CONTROL_PATH_SIZE];
    uint32_t patience_s; /* for an answer; 0 for ten minutes */
};

/* Finds the socket. Returns EXIT_DONE, or reports why not and returns another exit status. */
int control_socket_find(struct control_socket *control, const struct options *options);

/* Takes over @request. Returns 0; -EREMOTE if the daemon answered with an error, which may come
 * with a result; or another negative errno if it did not answer. The caller releases *@result. */
int control_ask(const struct control_socket *control, json_t *request, json_t **result,
                struct errmsg *errmsg);
/* The same, but it reports any error and returns NULL. */
json_t *control_fetch(const struct control_socket *control, json_t *request);
