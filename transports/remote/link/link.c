#include "transports/remote/link/link.h"

#include <assert.h>
#include <stdarg.h>
#include <stdio.h>

#define MAX_REDIRECTS 4
#define SHORTEST_WAIT_MS 1000

uint32_t link_connect_timeout_ms(const struct remote_settings *settings)
{
    return (uint32_t)max_u64(settings->device_timeout_ms / 4, SHORTEST_WAIT_MS);
}

/* A login after a loss must leave the waiting requests time for another. */
uint32_t link_login_timeout_ms(const struct link *link)
{
    uint64_t quarters = link->was_up ? 2 : 3;
    return (uint32_t)max_u64(link->settings->device_timeout_ms * quarters / 4, SHORTEST_WAIT_MS);
}

bool link_set_failure(struct link *link, enum remote_failure kind, const char *format, ...)
{
    struct errmsg cause;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(cause.text, sizeof(cause.text), format, arguments);
    va_end(arguments);

    link->failure = (struct link_failure){ .result.failure = kind };
    struct netaddr_text address = netaddr_text(&link->address);
    errmsg_set(&link->failure.result.errmsg, 0, "%s: %s",
               link->route->kind == ROUTE_SG ? link->route->sg_path : address.text, cause.text);
    return false;
}

bool link_covers(const struct link *link, const struct netaddr *address)
{
    const struct remote_settings *settings = link->settings;
    return settings->covers(settings->context, link->route->array, address);
}

static void connect_now(struct deferred *step)
{
    struct link *link = CONTAINER_OF(step, struct link, step);
    if (link->route->kind == ROUTE_ISCSI && !link_covers(link, &link->address))
        link_set_failure(link, REMOTE_NO_CONNECTION, "not an address of array %s",
                         link->route->array);
    else if (link->ops->open(link))
        return;
    link->down(link);
}

void link_open(struct link *link, const struct netaddr *portal)
{
    assert(!link->channel);
    link->ops = link->route->kind == ROUTE_SG ? &sg_link_ops : &iscsi_link_ops;
    link->portal = link->address = *portal;
    link->portal_group = NO_PORTAL_GROUP;
    link->window_closed = false;
    link->redirects = 0;
    link->skips_security = false;
    loop_defer(link->loop, &link->step, connect_now);
}

void link_lost(struct link *link)
{
    link->channel = NULL;
    if (link->failure.try_without_security) {
        link->skips_security = true;
        loop_defer(link->loop, &link->step, connect_now);
        return;
    }
    if (link->failure.result.failure == REMOTE_REDIRECTED &&
        link_covers(link, &link->failure.result.redirect)) {
        if (link->redirects++ < MAX_REDIRECTS) {
            link->address = link->failure.result.redirect;
            link->skips_security = false;
            loop_defer(link->loop, &link->step, connect_now);
            return;
        }
        link_set_failure(link, REMOTE_NO_CONNECTION, "the login was redirected too many times");
    }
    link->down(link);
}

int link_send(struct link *link, struct link_command *command)
{
    assert(link->channel);
    command->answered = command->unsent = command->overrun = false;
    command->moved_bytes = command->waited_ms = 0;
    command->reply.status = STATUS_GOOD;
    command->reply.sense_len = 0;
    return link->ops->send(link->channel, command);
}

void link_abort(struct link *link, const char *why)
{
    link->ops->abort(link->channel, why);
}

void link_close(struct link *link)
{
    struct channel *channel = link->channel;
    deferred_cancel(&link->step);
    link->channel = NULL;
    if (channel)
        link->ops->close(channel);
}
