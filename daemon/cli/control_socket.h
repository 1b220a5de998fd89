/* xcopyctl's end of the daemon's control socket. Each request is a connection of its own, and the
 * call blocks until it is answered; daemon/service/control has the requests. */
#pragma once

#include "daemon/cli/output.h"
#include "daemon/config/config.h"

/* Finds the socket, once for the process. Returns 0 or -EINVAL. */
int control_socket_find(const struct options *options, struct errmsg *errmsg);

/* Takes over @request, and waits @patience_s for the answer; 0 for ten minutes. Returns 0; as
 * control_socket_find(); -EREMOTE if the daemon answered with an error, which may come with a
 * result; or another negative errno if it did not answer. The caller releases *@result. */
int control_ask(const struct options *options, uint32_t patience_s, json_t *request,
                json_t **result, struct errmsg *errmsg);

/* These two do nothing unless *@status is EXIT_DONE. After a failure they report it, set *@status
 * and return NULL. */

/* Takes over @request. */
json_t *control_fetch(const struct options *options, json_t *request, int *status);
/* All pages of the list that @command gives. */
json_t *control_fetch_list(const struct options *options, const char *command, int *status);
