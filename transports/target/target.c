/* The target as a whole: who gets a connection, the sweep for missed deadlines, and shutdown. */
#include "transports/support/log.h"
#include "transports/target/session/session.h"

#include <stdlib.h>
#include <unistd.h>

struct target *target_new(struct loop *loop, struct buffer_pool *buffers, const char *name,
                          const struct target_ops *ops, void *server)
{
    struct target *target = calloc(1, sizeof *target);
    if (!target)
        return NULL;
    target->loop = loop;
    target->buffers = buffers;
    text_copy(target->name, sizeof target->name, name);
    target->ops = ops;
    target->server = server;
    target->limits = (struct target_limits)TARGET_DEFAULT_LIMITS;
    TAILQ_INIT(&target->listeners);
    TAILQ_INIT(&target->sessions);
    return target;
}

void target_set_limits(struct target *target, const struct target_limits *limits)
{
    target->limits = *limits;
}

static uint64_t sweep_period_ms(const struct target *target)
{
    return max_u64(min_u64(target->limits.login_ms, target->limits.transfer_ms) / 15, 1);
}

static void sweep(struct timer *timer)
{
    struct target *target = CONTAINER_OF(timer, struct target, sweep);
    struct session *session;

    target->clock_ms += sweep_period_ms(target);
    TAILQ_FOREACH (session, &target->sessions, link)
        session_check_deadlines(session);
    if (!TAILQ_EMPTY(&target->sessions))
        timer_start(target->loop, timer, sweep_period_ms(target), sweep);
}

/* Connections that never log in must not be able to keep out one that would. */
static bool make_room(struct target *target)
{
    struct session *session;
    TAILQ_FOREACH (session, &target->sessions, link) {
        if (session->phase == PHASE_LOGIN) {
            session_fail(session, "it is the oldest that has not logged in, and none is free");
            return true;
        }
    }
    return false;
}

void target_accept(struct target *target, const struct target_port *port, int fd,
                   const struct netaddr *peer)
{
    if (target->connection_count >= target->limits.connections && !make_room(target)) {
        log_warning("refused a connection from %s: the limit of %zu connections is reached",
                    netaddr_text(peer).text, target->limits.connections);
        close(fd);
    } else if (!session_new(target, port, fd, peer, &dispatch_ops)) {
        log_warning("refused a connection from %s: out of memory", netaddr_text(peer).text);
        close(fd);
    } else if (!timer_armed(&target->sweep)) {
        timer_start(target->loop, &target->sweep, sweep_period_ms(target), sweep);
    }
}

static bool has_port(const struct target *target, const struct target_port *port)
{
    const struct listener *listener;
    TAILQ_FOREACH (listener, &target->listeners, link) {
        if (listener->port.id == port->id)
            return netaddr_equal(&listener->port.listen, &port->listen);
    }
    return false;
}

int target_set_ports(struct target *target, const struct target_port *ports, size_t count,
                     struct errmsg *errmsg)
{
    struct session *session;
    int error = listeners_replace(target, ports, count, errmsg);
    if (error)
        return error;
    TAILQ_FOREACH (session, &target->sessions, link) {
        if (!has_port(target, &session->port))
            session_fail(session, "its port was removed");
    }
    return 0;
}

void target_readmit(struct target *target)
{
    struct session *session;
    TAILQ_FOREACH (session, &target->sessions, link) {
        if (session->phase != PHASE_CLOSED && session->login.admitted &&
            !login_still_admitted(&session->login))
            session_fail(session, "its right to log in, or its secret, has changed");
    }
}

static void finish_closing(struct deferred *call)
{
    struct target *target = CONTAINER_OF(call, struct target, finishing);
    void (*closed)(void *context) = target->closed;
    void *context = target->closed_context;

    timer_stop(&target->sweep);
    free(target);
    closed(context);
}

void target_part_gone(struct target *target)
{
    if (target->closed && TAILQ_EMPTY(&target->sessions) && target->open_listeners == 0)
        loop_defer(target->loop, &target->finishing, finish_closing);
}

void target_close(struct target *target, void (*closed)(void *context), void *context)
{
    struct session *session;

    target->closed = closed;
    target->closed_context = context;
    listeners_close(&target->listeners);
    TAILQ_FOREACH (session, &target->sessions, link)
        session_close(session);
    target_part_gone(target);
}
