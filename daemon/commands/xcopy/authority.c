#include "daemon/commands/xcopy/authority.h"

#include "daemon/luns/move.h"
#include "daemon/server/reservations/reservations.h"

#include <string.h>

/* The decision on a disk that any number of units export. */
struct tally {
    size_t units;
    enum access_decision decision;
};

struct unit *authority_own_unit(const struct command *command, const struct locator *locator)
{
    const struct services *services = command->services;
    if (locator->kind == LOCATE_DESIGNATOR)
        return server_find_unit_by_designator(services->server, &locator->designator);
    if (locator->kind == LOCATE_ISCSI && iscsi_name_equal(locator->name, services->config->name))
        return server_find_unit(services->server, locator->lun);
    return NULL;
}

/* The right to any one of the units is enough, and a reservation on any one stands in the way. */
static enum access_decision count_unit(struct tally *tally, struct command *command,
                                       struct unit *unit, bool write)
{
    enum access_decision decision = command_use_unit(command, unit, write);
    if (tally->units++ == 0 || tally->decision == USE_FORBIDDEN || decision == USE_RESERVED ||
        (tally->decision == USE_WRITE_PROTECTED && decision != USE_FORBIDDEN))
        tally->decision = decision;
    return decision;
}

static void grant_route(struct route_grants *grants, const struct unit *unit,
                        const struct config *config)
{
    const struct array *array = config_array_of(config, lun_locator(unit->lun));
    const char *name = unit->lun->disk->array[0] || !array ? unit->lun->disk->array : array->name;
    if (grants->count < ROUTE_GRANTS)
        text_copy(grants->arrays[grants->count++], ARRAY_NAME_SIZE, name);
}

static bool is_named(const struct unit *unit, const struct locator *locator)
{
    if (locator->kind == LOCATE_DESIGNATOR)
        return identity_has_designator(&unit->lun->disk->identity, &locator->designator);
    return unit_has_medium(unit) && locator_same_unit(lun_locator(unit->lun), locator);
}

enum access_decision authority_check_name(struct command *command, const struct locator *locator,
                                          bool write, struct route_grants *grants)
{
    struct server *server = command->services->server;
    struct tally tally = { .decision = USE_ALLOWED };
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        if (!is_named(unit, locator))
            continue;
        /* A disk that the host may only read is still one that a designator could mean. */
        if (count_unit(&tally, command, unit, write) != USE_FORBIDDEN ||
            command_use_unit(command, unit, false) != USE_FORBIDDEN)
            grant_route(grants, unit, command->services->config);
    }
    /* A disk on another array may bear the same designator, so only the look-up can tell. */
    return locator->kind == LOCATE_DESIGNATOR ? USE_ALLOWED : tally.decision;
}

bool authority_may_visit(const struct command *command, const struct route_grants *grants,
                         const char *array, bool write)
{
    for (size_t i = 0; i < grants->count; i++)
        if (strcmp(grants->arrays[i], array) == 0)
            return true;
    return command_may_use_array(command, array, write);
}

static bool reserved_against(const struct command *command, const struct unit *unit, bool write)
{
    return !reservations_allow(unit->reservations, command->nexus,
                               write ? ACCESS_WRITE : ACCESS_READ);
}

/* The second disk of a move goes by the rights to its LUN, and only the move may write it. */
static enum access_decision use_second_disk(struct command *command, const struct move *move,
                                            const struct device *device, bool write)
{
    enum access_decision decision = USE_ALLOWED;
    for (struct unit *unit = NULL; (unit = server_next_unit(command->services->server, unit));) {
        if (unit->lun == move->lun)
            decision = command_use_unit(command, unit, false);
    }
    if (decision == USE_ALLOWED && move_compare(move, device).answer != DISKS_SAME)
        decision = command_use_array(command, device->info.array, write);
    return decision == USE_ALLOWED && write ? USE_WRITE_PROTECTED : decision;
}

enum access_decision authority_check_device(struct command *command, const struct device *device,
                                            bool write, bool *exported, struct device **doubt)
{
    struct server *server = command->services->server;
    struct tally tally = { 0 };
    bool reserved = false;
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        if (lun_compare(unit->lun, device).answer != DISKS_SAME)
            continue;
        count_unit(&tally, command, unit, write);
        reserved |= reserved_against(command, unit, write);
    }
    *exported = tally.units > 0;
    *doubt = NULL;
    const struct move *move = move_guarding(command->services->luns, device);
    if (move && !*exported)
        return use_second_disk(command, move, device, write);
    enum access_decision decision =
        *exported ? tally.decision : command_use_array(command, device->info.array, write);
    if (reserved && decision == USE_ALLOWED)
        return USE_RESERVED;
    for (struct unit *unit = NULL;
         !*exported && decision == USE_ALLOWED && (unit = server_next_unit(server, unit));) {
        struct identity_match match = lun_compare(unit->lun, device);
        if (match.answer != DISKS_UNKNOWN || match.evidence < EVIDENCE_DESIGNATOR)
            continue;
        decision = command_use_unit(command, unit, write);
        *doubt = decision == USE_ALLOWED ? NULL : unit->lun->device;
    }
    return decision;
}
