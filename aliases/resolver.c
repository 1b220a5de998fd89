/* The resolver's own life, and the host names of the configured portals. Look-ups are in resolve/,
 * and the name services that they ask are in sources/. */

#include "aliases/resolve/lookup.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define WARM_UP_MS 500
#define PORTAL_NAME_LIFETIME_NS (60 * NS_PER_S)

static const struct {
    const char *name;
    unsigned threads;
} worker_kinds[WORKER_KINDS] = {
    [WORKERS_DNS_CONFIGURED] = { "dns-portals", 8 },
    [WORKERS_DNS_HINTS] = { "dns-hints", 8 },
    [WORKERS_ISNS] = { "isns", 4 },
    [WORKERS_SYSFS] = { "fc-sysfs", 2 },
};

static void end_warm_up(struct resolver *resolver)
{
    timer_stop(&resolver->warm_up);
    resolver->warming_up = false;
    lookups_wake(resolver);
}

static void on_warm_up_over(struct timer *timer)
{
    end_warm_up(CONTAINER_OF(timer, struct resolver, warm_up));
}

/* Not before every portal's name has an answer, since a session may be covered by one. */
static void recheck_sessions(struct resolver *resolver)
{
    resolver->needs_recheck = !coverage_is_settled(&resolver->coverage);
    if (resolver->needs_recheck)
        return;
    remote_pool_recheck(resolver->sources.pool);
    resolver->driver_env.generation++;
}

static void on_portal_name(struct asker *asker, const struct answer *answer)
{
    struct resolver *resolver = CONTAINER_OF(asker, struct resolver, portal_names);
    if (answer->failure != REMOTE_OK)
        log_warning("portal %s does not resolve: %s", answer->subject.host, answer->errmsg.text);
    coverage_learn(&resolver->coverage, answer);
    if (!coverage_is_settled(&resolver->coverage))
        return;
    end_warm_up(resolver);
    if (resolver->needs_recheck)
        recheck_sessions(resolver);
}

static void refresh_portal_names(struct resolver *resolver, uint64_t max_age_ns)
{
    uint64_t now_ns = loop_now_ns(resolver->loop);
    for (size_t i = 0; i < resolver->coverage.portal_count; i++) {
        struct listed_portal *portal = &resolver->coverage.portals[i];
        if (portal->endpoint->host[0] == '\0' || now_ns - portal->asked_ns < max_age_ns)
            continue;
        portal->asked_ns = now_ns;
        if (ask_dns(&resolver->sources, portal->endpoint, true, &resolver->portal_names,
                    on_portal_name) < 0)
            portal->settled = true;
    }
}

static bool has_networks(const struct fabric *fabric)
{
    for (size_t i = 0; i < fabric->array_count; i++)
        if (fabric->arrays[i].network_count > 0)
            return true;
    return false;
}

/* Look-ups wait a moment for new host names, so that their routes are complete. Where there are
 * networks they wait to the end, since a name's address may lie in another array's network. */
static void start_warm_up(struct resolver *resolver)
{
    refresh_portal_names(resolver, 0);
    end_warm_up(resolver);
    resolver->warming_up = !coverage_is_settled(&resolver->coverage);
    if (resolver->warming_up && !has_networks(resolver->coverage.fabric))
        timer_start(resolver->loop, &resolver->warm_up, WARM_UP_MS, on_warm_up_over);
}

static bool covers(void *context, const char *array, const struct netaddr *address)
{
    struct resolver *resolver = context;
    refresh_portal_names(resolver, PORTAL_NAME_LIFETIME_NS);
    struct owner owner = coverage_owner(&resolver->coverage, address);
    return owner.array && strcmp(owner.array->name, array) == 0;
}

int resolver_ask_portal(struct resolver *resolver, const struct netaddr *address, uint16_t port,
                        struct asker *asker, answer_fn *answered)
{
    struct routes *routes = &resolver->routes;
    routes_to_portal(routes, &resolver->coverage, address, "", port);
    for (size_t i = 0; i < routes->count; i++)
        if (ask_send_targets(&resolver->sources, &routes->each[i], asker, answered) < 0)
            return -ENOMEM;
    return (int)routes->count;
}

static bool start_sources(struct resolver *resolver, const struct fabric *fabric)
{
    struct sources *sources = &resolver->sources;
    const struct remote_settings pool_settings = {
        .device_timeout_ms = fabric->device_timeout_ms,
        .isid_qualifier = resolver->settings.isid_qualifier,
        .takes_over = resolver->settings.takes_over,
        .covers = covers,
        .context = resolver,
    };
    resolver->driver_env = (struct driver_env){ .timeout_ms = fabric->device_timeout_ms,
                                                .covers = covers,
                                                .context = resolver };
    sources->loop = resolver->loop;
    sources->sysfs = resolver->settings.sysfs ? resolver->settings.sysfs : "/sys";
    /* A simulated loop has no threads, and so no name services. */
    for (size_t i = 0; i < WORKER_KINDS && loop_uv(resolver->loop); i++) {
        sources->workers[i] =
            workers_new(resolver->loop, worker_kinds[i].name, worker_kinds[i].threads);
        if (!sources->workers[i])
            return false;
    }
    sources->pool = remote_pool_new(resolver->loop, &pool_settings);
    return sources->pool != NULL;
}

struct resolver *resolver_new(struct loop *loop, struct fabric *fabric,
                              const struct resolver_settings *settings)
{
    struct resolver *resolver = calloc(1, sizeof(*resolver));
    if (!resolver)
        return NULL;
    resolver->loop = loop;
    resolver->settings = *settings;
    name_cache_init(&resolver->names, &resolver->settings);

    TAILQ_INIT(&resolver->waiting);

    if (coverage_set_fabric(&resolver->coverage, fabric) < 0 || !start_sources(resolver, fabric)) {
        resolver_free(resolver);
        return NULL;
    }
    start_warm_up(resolver);
    return resolver;
}

void resolver_set_fabric(struct resolver *resolver, struct fabric *fabric)
{
    designator_cache_clear(&resolver->designators);
    name_cache_drop_hints(&resolver->names);
    memset(resolver->recent_portals, 0, sizeof(resolver->recent_portals));
    if (coverage_set_fabric(&resolver->coverage, fabric) < 0)
        log_error("out of memory: no iSCSI array can be reached until the next reload");
    resolver->driver_env.timeout_ms = fabric->device_timeout_ms;
    remote_pool_set_timeout(resolver->sources.pool, fabric->device_timeout_ms);
    start_warm_up(resolver);
    recheck_sessions(resolver);
}

void resolver_recall(struct resolver *resolver, const struct remembered_name *name)
{
    name_cache_recall(&resolver->names, name);
}

void resolver_free(struct resolver *resolver)
{
    if (!resolver)
        return;
    designator_cache_clear(&resolver->designators);
    asker_cancel(&resolver->portal_names);
    timer_stop(&resolver->warm_up);
    remote_pool_free(resolver->sources.pool);
    for (size_t i = 0; i < WORKER_KINDS; i++)
        workers_free(resolver->sources.workers[i]);
    name_cache_done(&resolver->names);
    coverage_done(&resolver->coverage);
    explicit_bzero(&resolver->routes, sizeof(resolver->routes));
    free(resolver);
}
