#include "daemon/server/internal.h"
#include "daemon/server/reservations/registry_json.h"
#include "daemon/server/unit.h"
#include "daemon/state/lun_records.h"
#include "transports/support/log.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

static void on_power_on_saved(void *context, const struct errmsg *errmsg)
{
    (void)context;
    if (errmsg)
        log_warning("cannot drop the reservations that were kept for failover: %s", errmsg->text);
}

/* With failover turned off, this start is a power-on. The record is rewritten, or turning failover
 * on again would bring back registrations that have long been gone. */
static int power_on(struct unit *unit, struct registry *registry)
{
    struct registry empty = { .ignores_ports = registry->ignores_ports };

    if (!registry->persists) {
        registry_done(registry);
        *registry = empty;
    }
    registry->survives_takeover = false;
    registry->generation = 0;

    char *json = registry_to_json(registry);
    int error = json ? state_save_reservations(unit->server->services->state, unit->lun->record.naa,
                                               json, on_power_on_saved, NULL)
                     : -ENOMEM;

    free(json);
    if (error)
        registry_done(registry);
    return error;
}

int reservations_new(struct unit *unit, struct reservations **out, struct errmsg *errmsg)
{
    const char *saved = unit->lun->record.reservations;
    struct reservations *reservations = calloc(1, sizeof *reservations);
    bool failover = unit->server->services->config->failover;
    int error = reservations ? 0 : -ENOMEM;

    if (!error && saved)
        error = registry_from_json(saved, &reservations->registry);
    if (!error && reservations->registry.survives_takeover && !failover)
        error = power_on(unit, &reservations->registry);
    if (error) {
        free(reservations);
        return errmsg_set(
            errmsg, error, "cannot restore the reservations of LUN %u: %s", unit->config->number,
            error == -ENOMEM ? "out of memory" : "their record in the state database is damaged");
    }
    reservations->unit = unit;
    reservations->registry.cannot_persist = unit->lun->record.is_volatile;
    reservations->registry.survives_takeover = failover && !unit->lun->record.is_volatile;
    TAILQ_INIT(&reservations->changes);
    *out = reservations;
    return 0;
}

void reservations_free(struct reservations *reservations)
{
    if (!reservations)
        return;
    assert(TAILQ_EMPTY(&reservations->changes));
    registry_done(&reservations->registry);
    free(reservations);
}

const struct registration *registration_of(const struct registry *registry,
                                           const struct nexus *nexus)
{
    struct registrant who = registrant_of(&nexus->info);
    return registry_find(registry, &who);
}

bool reservations_reserved_by(const struct reservations *reservations, const struct nexus *nexus)
{
    if (!reservations->reserver || !nexus)
        return false;
    if (reservations->reserver == nexus)
        return true;
    struct registrant reserver = registrant_of(&reservations->reserver->info);
    struct registrant who = registrant_of(&nexus->info);
    if (reservations->registry.ignores_ports && reservations->unit->config->draft_reservations)
        who.port = ANY_PORT;
    return registrants_overlap(&reserver, &who);
}

bool reservations_allow(const struct reservations *reservations, const struct nexus *nexus,
                        enum access_class access)
{
    const struct registry *registry = &reservations->registry;
    bool write = access == ACCESS_WRITE;

    if (access == ACCESS_ALWAYS)
        return true;
    if (reservations->reserver)
        return reservations_reserved_by(reservations, nexus);
    return access == ACCESS_STATUS || registry_admits(registry, NULL, write) ||
           (nexus && registry_admits(registry, registration_of(registry, nexus), write));
}
