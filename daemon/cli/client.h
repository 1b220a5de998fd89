/* xcopyctl's end of the control socket. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/config/config.h"

struct client {
    const struct options *options;
    char path[CONTROL_PATH_SIZE];
};

/* Finds the socket. Returns EXIT_DONE, or reports why not and returns another exit status. */
int client_init(struct client *client, const struct options *options);

/* Takes over @request. Returns 0; -EREMOTE if the daemon answered with an error, which may come
 * with a result; or another negative errno if it did not answer. The caller releases *@result. */
int client_ask(const struct client *client, json_t *request, json_t **result,
               struct errmsg *errmsg);
/* The same, but it reports any error and returns NULL. */
json_t *client_fetch(const struct client *client, json_t *request);
