#include "tests/integration/soak/control.h"

#include "transports/support/text.h"

#include <stdlib.h>
#include <sys/socket.h>
#include <sys/un.h>

int control_connect(const struct xcopyd *daemon)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    struct timeval patience = { .tv_sec = PATIENCE_S };
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);

    text_copy(address.sun_path, sizeof(address.sun_path), daemon->control_path);
    setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience));
    if (connect(fd, (struct sockaddr *)&address, sizeof(address)) < 0)
        fixture_fail("the daemon is gone:\n%s", xcopyd_log(daemon));
    return fd;
}

json_t *control_ask(const struct xcopyd *daemon, json_t *request)
{
    FILE *stream = fdopen(control_connect(daemon), "r");
    char *line = json_dumps(request, JSON_COMPACT);

    assert_true(dprintf(fileno(stream), "%s\n", line) > 0);
    json_t *answer = json_loadf(stream, JSON_DISABLE_EOF_CHECK, NULL);
    if (!answer)
        fixture_fail("no answer to %s", line);
    fclose(stream);
    free(line);
    json_decref(request);
    return answer;
}
