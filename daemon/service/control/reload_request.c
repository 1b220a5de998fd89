/* `xcopyctl reload`: as SIGHUP, but with an answer. */
#include "daemon/service/control/request.h"

static void reloaded(struct reload_wait *wait, bool applied, const char *message)
{
    request_reply(CONTAINER_OF(wait, struct request, reload),
                  json_pack("{sb so}", "applied", applied, "message", json_shown(message)));
}

void handle_reload(struct request *request)
{
    request->reload.done = reloaded;
    reloader_request(request->services->reloader, &request->reload);
}
