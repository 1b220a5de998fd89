#include "daemon/service/control/request.h"

void request_reply(struct request *request, json_t *result)
{
    request->send(request, json_pack("{so}", "result", result));
}

void request_fail(struct request *request, const char *error, json_t *result)
{
    request->send(request, json_pack("{so so*}", "error", json_shown(error), "result", result));
}
