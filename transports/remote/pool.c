#include "transports/remote/pool.h"

#include <ctype.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_IDLE_MS 60000
#define DEFAULT_TRUST_MS 5000
#define SEGMENT_LIFETIME_MS 120000
#define HASH_START UINT32_C(2166136261)
/* The upper half of the 24 bits is left to discovery sessions. */
#define ISID_MASK 0x7fffff

/* FNV-1a. ISIDs derive from it, and reservations outlive us, so it must never change. */
static uint32_t hash_byte(uint32_t hash, uint8_t byte)
{
    return (hash ^ byte) * UINT32_C(16777619);
}

static uint32_t hash_text(uint32_t hash, const char *text)
{
    for (; *text; text++)
        hash = hash_byte(hash, (uint8_t)tolower((unsigned char)*text));
    return hash_byte(hash, 0);
}

static const struct route *route_of(const struct known_target *target)
{
    return &LIST_FIRST(&target->sessions)->route;
}

static bool same_name(const struct route *a, const struct route *b)
{
    if (a->kind != b->kind || strcmp(a->array, b->array) != 0)
        return false;
    return a->kind == ROUTE_SG ? a->wwpn == b->wwpn : iscsi_name_equal(a->target, b->target);
}

static bool same_target(const struct route *a, const struct route *b)
{
    return same_name(a, b) && strcmp(a->subsystem, b->subsystem) == 0;
}

static bool same_route(const struct route *a, const struct route *b)
{
    if (a->port != b->port)
        return false;
    if (a->kind == ROUTE_SG)
        return strcmp(a->sg_path, b->sg_path) == 0;
    return netaddr_equal(&a->portal, &b->portal) && iscsi_name_equal(a->initiator, b->initiator) &&
           strcmp(a->interface, b->interface) == 0 && a->header_digest == b->header_digest;
}

static size_t bucket_of(const struct route *route)
{
    return (route->kind == ROUTE_SG ? route->wwpn : hash_text(HASH_START, route->target)) %
           TARGET_BUCKETS;
}

const struct known_target *pool_next_of_same_name(const struct known_target *target,
                                                  const struct known_target *after)
{
    const struct route *route = route_of(target);
    const struct known_target *next =
        after ? LIST_NEXT(after, link) : LIST_FIRST(&target->pool->targets[bucket_of(route)]);
    while (next && !same_name(route_of(next), route))
        next = LIST_NEXT(next, link);
    return next;
}

/* In any subsystem, since one box can be known to us as two. */
static bool isid_is_taken(const struct remote_pool *pool, const struct route *route, uint32_t isid)
{
    const struct known_target *target;
    const struct initiator_session *session;
    LIST_FOREACH (target, &pool->targets[bucket_of(route)], link)
        LIST_FOREACH (session, &target->sessions, in_target)
            if (session->link.isid == isid &&
                iscsi_name_equal(session->route.target, route->target))
                return true;
    return false;
}

/* A login ends any session with the same ISID in the same portal group. So each of ours needs its
 * own, also through different portals, and the same one each time. */
static uint32_t choose_isid(const struct remote_pool *pool, const struct route *route,
                            unsigned index)
{
    if (route->kind == ROUTE_SG)
        return 0;
    uint32_t hash = hash_text(HASH_START, netaddr_text(&route->portal).text);
    hash = hash_byte(hash_byte(hash, (uint8_t)(route->port >> 8)), (uint8_t)route->port);
    uint32_t isid = (hash * SESSIONS_PER_ROUTE + index) & ISID_MASK;
    while (isid_is_taken(pool, route, isid))
        isid = (isid + SESSIONS_PER_ROUTE) & ISID_MASK;
    return isid;
}

static struct known_target *find_target(const struct remote_pool *pool, const struct route *route)
{
    struct known_target *target;
    LIST_FOREACH (target, &pool->targets[bucket_of(route)], link)
        if (same_target(route_of(target), route))
            return target;
    return NULL;
}

static struct initiator_session *add_session(struct remote_pool *pool, struct known_target *target,
                                             const struct route *route, unsigned index)
{
    uint32_t isid = choose_isid(pool, route, index);
    struct initiator_session *session = calloc(1, sizeof(*session));
    if (!session)
        return NULL;
    if (!target) {
        target = calloc(1, sizeof(*target));
        if (!target) {
            free(session);
            return NULL;
        }
        target->pool = pool;
        LIST_INSERT_HEAD(&pool->targets[bucket_of(route)], target, link);
    }
    session->target = target;
    session->route = *route;
    session->index = index;
    LIST_INSERT_HEAD(&target->sessions, session, in_target);
    session_init(session, isid);
    return session;
}

static bool has_session(const struct known_target *target, const struct route *route,
                        unsigned index)
{
    const struct initiator_session *session;
    LIST_FOREACH (session, &target->sessions, in_target)
        if (session->index == index && same_route(&session->route, route))
            return true;
    return false;
}

/* Nothing says which of a route's sessions the predecessor had open, so each is reinstated. */
static struct initiator_session *inherit_route(struct initiator_session *primary)
{
    struct known_target *target = primary->target;
    for (unsigned index = 1; index < SESSIONS_PER_ROUTE; index++) {
        if (has_session(target, &primary->route, index))
            continue;
        struct initiator_session *extra = add_session(target->pool, target, &primary->route, index);
        if (!extra) {
            session_free(primary);
            return NULL;
        }
        reinstatement_inherit(extra);
    }
    reinstatement_inherit(primary);
    return primary;
}

struct initiator_session *pool_session(struct remote_pool *pool, const struct route *route,
                                       unsigned index)
{
    struct known_target *target = find_target(pool, route);
    struct initiator_session *found = NULL, *session;
    for (session = target ? LIST_FIRST(&target->sessions) : NULL; session;
         session = LIST_NEXT(session, in_target)) {
        /* The array's newest secrets serve the next login of each. */
        if (index == 0) {
            session->route.chap = route->chap;
            session->route.mutual_chap = route->mutual_chap;
        }
        if (session->index == index && same_route(&session->route, route))
            found = session;
    }
    /* Some targets do mind letter case, so a spelling that failed must not outlive its opening. */
    if (found && found->state == SESSION_DOWN && found->paths == 0 && !found->reinstatement.pending)
        text_copy(found->route.target, sizeof(found->route.target), route->target);
    if (found)
        return found;
    session = add_session(pool, target, route, index);
    bool inherits = index == 0 && route->kind == ROUTE_ISCSI &&
                    loop_now_ns(pool->loop) < pool->takeover_ends_ns;
    return session && inherits ? inherit_route(session) : session;
}

void pool_remove(struct initiator_session *session)
{
    struct known_target *target = session->target;
    LIST_REMOVE(session, in_target);
    explicit_bzero(session, sizeof(*session));
    free(session);
    if (LIST_EMPTY(&target->sessions)) {
        LIST_REMOVE(target, link);
        free(target);
    }
}

static void ignore_broken_pipes(void)
{
    struct sigaction action;
    if (sigaction(SIGPIPE, NULL, &action) == 0 && action.sa_handler == SIG_DFL)
        signal(SIGPIPE, SIG_IGN);
}

struct remote_pool *remote_pool_new(struct loop *loop, const struct remote_settings *settings)
{
    struct remote_pool *pool = calloc(1, sizeof(*pool));
    if (!pool)
        return NULL;
    pool->loop = loop;
    pool->settings = *settings;
    if (pool->settings.idle_ms == 0)
        pool->settings.idle_ms = DEFAULT_IDLE_MS;
    if (pool->settings.trust_ms == 0)
        pool->settings.trust_ms = DEFAULT_TRUST_MS;
    if (pool->settings.linger_ms == 0)
        pool->settings.linger_ms = SEGMENT_LIFETIME_MS;
    if (settings->takes_over)
        pool->takeover_ends_ns = loop_now_ns(loop) + pool->settings.linger_ms * NS_PER_MS;
    TAILQ_INIT(&pool->idle);
    ignore_broken_pipes();
    return pool;
}

void remote_pool_set_timeout(struct remote_pool *pool, uint32_t device_timeout_ms)
{
    pool->settings.device_timeout_ms = device_timeout_ms;
}

static void recheck(struct initiator_session *session, const struct remote_settings *settings)
{
    if (session->state == SESSION_UP && session->route.kind == ROUTE_ISCSI &&
        !settings->covers(settings->context, session->route.array, &session->link.address))
        link_abort(&session->link, "the configuration no longer covers it");
}

void remote_pool_recheck(struct remote_pool *pool)
{
    struct known_target *target;
    struct initiator_session *session;
    for (size_t i = 0; i < TARGET_BUCKETS; i++)
        LIST_FOREACH (target, &pool->targets[i], link)
            LIST_FOREACH (session, &target->sessions, in_target)
                recheck(session, &pool->settings);
}

void remote_pool_free(struct remote_pool *pool)
{
    if (!pool)
        return;
    for (size_t i = 0; i < TARGET_BUCKETS; i++)
        while (!LIST_EMPTY(&pool->targets[i]))
            session_free(LIST_FIRST(&LIST_FIRST(&pool->targets[i])->sessions));
    free(pool);
}

void remote_abandon(struct remote_request *request)
{
    if (request)
        request->abandon(request);
}
