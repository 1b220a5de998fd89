/* `xcopyctl reload`: as SIGHUP, but with an answer. */
#include "daemon/service/control/request.h"
#include "daemon/service/reload.h"

#include <stdlib.h>

struct pending_reload {
    struct reload_wait wait;
    struct request *request;
};

static void reloaded(struct reload_wait *wait, bool applied, const char *message)
{
    struct pending_reload *pending = CONTAINER_OF(wait, struct pending_reload, wait);
    struct request *request = pending->request;
    free(pending);
    request_reply(request,
                  json_pack("{sb so}", "applied", applied, "message", json_shown(message)));
}

static void abandon(struct request *request)
{
    struct pending_reload *pending = request->context;
    reload_wait_cancel(&pending->wait);
    free(pending);
}

void handle_reload(struct request *request)
{
    struct pending_reload *pending = malloc(sizeof(*pending));
    if (!pending) {
        request_reply(request, NULL);
        return;
    }
    *pending = (struct pending_reload){ .wait.done = reloaded, .request = request };
    request->abandon = abandon;
    request->context = pending;
    reloader_request(request->services->reloader, &pending->wait);
}
