#include "daemon/service/control/request.h"

#include <stdarg.h>
#include <string.h>

void request_reply(struct request *request, json_t *result)
{
    request->send(request, json_pack("{so}", "result", result));
}

void request_fail(struct request *request, const char *error, json_t *result)
{
    request->send(request, json_pack("{so so*}", "error", json_shown(error), "result", result));
}

bool request_is(const struct request *request, const char *command)
{
    return strcmp(json_text_at(request->json, "command"), command) == 0;
}

void request_refuse(struct request *request, const char *format, ...)
{
    struct errmsg errmsg;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(errmsg.text, sizeof(errmsg.text), format, arguments);
    va_end(arguments);
    request_fail(request, errmsg.text, NULL);
}

bool request_ends_early(struct request *request, const struct errmsg *failure)
{
    if (!failure && !request->dropped)
        return false;
    request_fail(request, failure ? failure->text : "the connection is closed", NULL);
    return true;
}
