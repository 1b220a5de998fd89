/* The first half of a survey: SendTargets on the listed portals, iSNS for the networks and sysfs
 * for the WWPNs. The portals of an array are one box, so one that answers is enough. */
#include "aliases/resolve/survey_state.h"

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

void survey_miss(struct survey *survey, const char *format, ...)
{
    if (survey->incomplete)
        return;
    survey->incomplete = true;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(survey->problem.text, sizeof(survey->problem.text), format, arguments);
    va_end(arguments);
}

static void check(struct survey *survey, int error)
{
    if (error < 0)
        survey_miss(survey, "out of memory");
}

static bool is_ours(const struct survey *survey, const struct netaddr *address)
{
    return coverage_owner(&survey->resolver->coverage, address).array == survey->array;
}

/* Returns the entry for @name, which is made with @portal if it is new; NULL if there is no room.
 */
static struct unit_place *add_target(struct survey *survey, const char *name,
                                     const struct netaddr *portal)
{
    size_t count = survey->targets.len / sizeof(struct unit_place);
    struct unit_place *targets = (struct unit_place *)survey->targets.data;
    for (size_t i = count; i-- > 0;)
        if (iscsi_name_equal(targets[i].target, name))
            return &targets[i];
    if (count == SURVEY_MAX_TARGETS) {
        survey_miss(survey, "it has more than %d targets", SURVEY_MAX_TARGETS);
        return NULL;
    }
    struct unit_place place = { .portal = *portal };
    text_copy(place.target, sizeof(place.target), name);
    size_t at = builder_bytes(&survey->targets, &place, sizeof(place));
    return survey->targets.failed ? NULL : (struct unit_place *)(survey->targets.data + at);
}

/* A target is looked for at the portal that named it, unless it is only elsewhere in the array. */
static void add_offers(struct survey *survey, const struct answer *answer)
{
    const struct remote_target *offers = answer->items;
    const struct netaddr *asked = &answer->subject.address;
    for (size_t i = 0; i < answer->count; i++)
        if (netaddr_equal(&offers[i].portal.address, asked))
            add_target(survey, offers[i].name, asked);
    for (size_t i = 0; i < answer->count; i++)
        if (is_ours(survey, &offers[i].portal.address))
            add_target(survey, offers[i].name, &offers[i].portal.address);
    for (size_t i = 0; i < answer->count; i++)
        add_target(survey, offers[i].name, asked);
}

static void read_units_when_ready(struct survey *survey)
{
    if (asker_is_waiting(&survey->portals) || asker_is_waiting(&survey->isns) ||
        asker_is_waiting(&survey->fc))
        return;
    timer_stop(&survey->grace);
    if (!survey->portal_answered && !survey->isns_answered) {
        if (survey->portal_problem.text[0] != '\0')
            survey_miss(survey, "%s", survey->portal_problem.text);
        if (survey->isns_problem.text[0] != '\0')
            survey_miss(survey, "iSNS: %s", survey->isns_problem.text);
    }
    survey_read_units(survey);
}

static void on_grace_over(struct timer *timer)
{
    struct survey *survey = CONTAINER_OF(timer, struct survey, grace);
    asker_cancel(&survey->portals);
    asker_cancel(&survey->isns);
    read_units_when_ready(survey);
}

static void on_targets(struct asker *asker, const struct answer *answer)
{
    struct survey *survey = CONTAINER_OF(asker, struct survey, portals);
    if (answer->failure != REMOTE_OK) {
        survey->portal_problem = answer->problem;
    } else if (!survey->portal_answered) {
        survey->portal_answered = true;
        timer_start(survey->resolver->loop, &survey->grace, DISCOVERY_GRACE_MS, on_grace_over);
    }
    add_offers(survey, answer);
    read_units_when_ready(survey);
}

static void ask_portal(struct survey *survey, const struct netaddr *address)
{
    struct resolver *resolver = survey->resolver;
    if (!is_ours(survey, address))
        return;
    routes_to_portal(&resolver->routes, &resolver->coverage, address, "", survey->port);
    for (size_t i = 0; i < resolver->routes.count; i++)
        check(survey, ask_send_targets(&resolver->sources, &resolver->routes.each[i],
                                       &survey->portals, on_targets));
}

static void on_portal_resolved(struct asker *asker, const struct answer *answer)
{
    struct survey *survey = CONTAINER_OF(asker, struct survey, portals);
    const struct netaddr *addresses = answer->items;
    coverage_learn(&survey->resolver->coverage, answer);
    if (answer->failure != REMOTE_OK)
        problem_set(&survey->portal_problem, 0, "%s does not resolve: %s", answer->subject.host,
                    answer->problem.text);
    for (size_t i = 0; i < answer->count; i++)
        ask_portal(survey, &addresses[i]);
    read_units_when_ready(survey);
}

static void on_isns(struct asker *asker, const struct answer *answer)
{
    struct survey *survey = CONTAINER_OF(asker, struct survey, isns);
    const struct remote_target *offers = answer->items;
    if (answer->failure != REMOTE_OK)
        survey->isns_problem = answer->problem;
    else
        survey->isns_answered = survey->array->portal_count == 0;
    if (!coverage_is_settled(&survey->resolver->coverage))
        survey_miss(survey, "the host names of the portals are still being resolved");
    for (size_t i = 0; i < answer->count; i++)
        if (is_ours(survey, &offers[i].portal.address))
            add_target(survey, offers[i].name, &offers[i].portal.address);
    read_units_when_ready(survey);
}

static void on_fc_paths(struct asker *asker, const struct answer *answer)
{
    struct survey *survey = CONTAINER_OF(asker, struct survey, fc);
    const struct fabric *fabric = survey->resolver->coverage.fabric;
    const struct fc_path *paths = answer->items;
    bool online = false;
    for (size_t i = 0; i < answer->count; i++) {
        if (fc_owner(fabric, paths[i].wwpn) != survey->array ||
            !fc_port_of(fabric, survey->array, &paths[i], survey->port))
            continue;
        online = true;
        if (paths[i].sg_path[0] != '\0')
            builder_bytes(&survey->fc_paths, &paths[i], sizeof(paths[i]));
    }
    if (!online)
        survey_miss(survey, "no HBA sees any of its Fibre Channel ports online");
    read_units_when_ready(survey);
}

static void ask_portals(struct survey *survey)
{
    struct resolver *resolver = survey->resolver;
    for (size_t i = 0; i < resolver->coverage.portal_count; i++) {
        const struct listed_portal *portal = &resolver->coverage.portals[i];
        if (portal->array != survey->array)
            continue;
        for (size_t j = 0; j < portal->address_count; j++)
            ask_portal(survey, &portal->addresses[j]);
        if (portal->endpoint->host[0] != '\0')
            check(survey, ask_dns(&resolver->sources, portal->endpoint, true, &survey->portals,
                                  on_portal_resolved));
    }
}

static void find_targets(struct deferred *step)
{
    struct survey *survey = CONTAINER_OF(step, struct survey, step);
    const struct fabric *fabric = survey->resolver->coverage.fabric;
    struct sources *sources = &survey->resolver->sources;
    const struct array *array = survey->array;
    bool has_hba = false;
    for (size_t i = 0; i < fabric->port_count; i++) {
        const struct initiator_port *port = &fabric->ports[i];
        if (!array_takes_port(array, port, survey->port))
            continue;
        has_hba |= port->wwpn != 0;
        if (port->wwpn == 0 && fabric->has_isns && array->network_count > 0)
            check(survey, ask_isns(sources, &fabric->isns, port->name, "", &survey->isns, on_isns));
    }
    if (has_hba && array->wwpn_count > 0)
        check(survey, ask_fc_ports(sources, 0, &survey->fc, on_fc_paths));
    if (array_has_iscsi_port(fabric, array, survey->port))
        ask_portals(survey);
    read_units_when_ready(survey);
}

struct survey *survey_start(struct resolver *resolver, const struct array *array, uint16_t port,
                            survey_done_fn *done, void *context)
{
    struct survey *survey = calloc(1, sizeof(*survey));
    if (!survey)
        return NULL;
    survey->resolver = resolver;
    survey->array = array;
    survey->port = port;
    survey->done = done;
    survey->context = context;
    asker_init(&survey->portals);
    asker_init(&survey->isns);
    asker_init(&survey->fc);
    loop_defer(resolver->loop, &survey->step, find_targets);
    return survey;
}

static void survey_free(struct survey *survey)
{
    builder_done(&survey->listings);
    builder_done(&survey->targets);
    builder_done(&survey->fc_paths);
    builder_done(&survey->luns);
    free(survey);
}

void survey_finish(struct survey *survey)
{
    if (survey->listings.failed || survey->targets.failed || survey->fc_paths.failed)
        survey_miss(survey, "out of memory");
    /* A portal may name targets that are not for us. But if all refuse, a secret is wrong. */
    if (survey->was_refused && !survey->was_admitted)
        survey_miss(survey, "%s", survey->refusal.text);
    survey->done(survey->context, survey->listings, survey->incomplete ? &survey->problem : NULL);
    survey->listings = (struct builder){ 0 };
    survey_free(survey);
}

void survey_abandon(struct survey *survey)
{
    asker_cancel(&survey->portals);
    asker_cancel(&survey->isns);
    asker_cancel(&survey->fc);
    timer_stop(&survey->grace);
    deferred_cancel(&survey->step);
    if (survey->request)
        remote_abandon(survey->request);
    survey_free(survey);
}
