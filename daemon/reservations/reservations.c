#include "daemon/reservations/reservations.h"

#include <errno.h>
#include <stdlib.h>

struct reservations {
    const struct nexus *reserver; /* by RESERVE(6) */
};

int reservations_new(struct unit *unit, struct reservations **out, struct problem *problem)
{
    (void)unit;
    struct reservations *reservations = calloc(1, sizeof *reservations);
    if (!reservations)
        return problem_set(problem, -ENOMEM, "out of memory");
    *out = reservations;
    return 0;
}

void reservations_free(struct reservations *reservations)
{
    free(reservations);
}

bool reservations_allow(const struct reservations *reservations, const struct nexus *nexus,
                        enum access_class access)
{
    return access == ACCESS_ALWAYS || !reservations->reserver || reservations->reserver == nexus;
}

void reservations_nexus_lost(struct reservations *reservations, const struct nexus *nexus)
{
    if (reservations->reserver == nexus)
        reservations->reserver = NULL;
}

void reservations_reset(struct reservations *reservations)
{
    reservations->reserver = NULL;
}

static void reserve_6(struct command *command)
{
    struct reservations *reservations = command->unit->reservations;
    if (!reservations_allow(reservations, command->nexus, ACCESS_WRITE)) {
        command_finish(command, outcome_status(STATUS_RESERVATION_CONFLICT));
        return;
    }
    reservations->reserver = command->nexus;
    command_finish(command, outcome_good());
}

static void release_6(struct command *command)
{
    reservations_nexus_lost(command->unit->reservations, command->nexus);
    command_finish(command, outcome_good());
}

static const struct command_type types[] = {
    { .name = "RESERVE(6)", .opcode = OP_RESERVE_6, .cdb_len = 6, .run = reserve_6 },
    { .name = "RELEASE(6)", .opcode = OP_RELEASE_6, .cdb_len = 6, .run = release_6 },
};

const struct command_family reservation_commands = { .types = types, .count = COUNT_OF(types) };
