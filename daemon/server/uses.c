/* The other units and the arrays that a command works on, so that it stops when it loses one;
 * and the aliases that it names them by. */
#include "daemon/server/internal.h"

#include <stdlib.h>
#include <string.h>

static bool add_use(struct command *command, struct unit *unit, const char *array, bool write)
{
    for (size_t i = 0; i < command->use_count; i++) {
        struct device_use *use = &command->uses[i];

        if (use->unit == unit && strcmp(use->array, array) == 0) {
            use->write |= write;
            return true;
        }
    }

    struct device_use *uses = reallocarray(command->uses, command->use_count + 1, sizeof(*uses));

    if (!uses)
        return false;
    command->uses = uses;

    struct device_use *use = &uses[command->use_count++];

    *use = (struct device_use){ .unit = unit ? unit_ref(unit) : NULL, .write = write };
    text_copy(use->array, sizeof(use->array), array);
    return true;
}

enum access_decision command_use_unit(struct command *command, struct unit *unit, bool write)
{
    if (command->aborted || !right_allows(nexus_right_to(command->nexus, unit), write))
        return USE_FORBIDDEN;
    if (!reservations_allow(unit->reservations, command->nexus, write ? ACCESS_WRITE : ACCESS_READ))
        return USE_RESERVED;
    if (write && unit_is_write_protected(unit))
        return USE_WRITE_PROTECTED;
    return add_use(command, unit, "", write) ? USE_ALLOWED : USE_NO_MEMORY;
}

bool command_may_use_array(const struct command *command, const char *array, bool write)
{
    return right_allows(rights_to_array(&command->nexus->rights, array), write);
}

enum access_decision command_use_array(struct command *command, const char *array, bool write)
{
    if (command->aborted || !command_may_use_array(command, array, write))
        return USE_FORBIDDEN;
    return add_use(command, NULL, array, write) ? USE_ALLOWED : USE_NO_MEMORY;
}

bool itl_aliases_in_use(const struct itl_nexus *itl)
{
    const struct command *command;

    TAILQ_FOREACH (command, &itl->nexus->server->commands, link) {
        if (command->itl == itl && command->uses_aliases)
            return true;
    }
    return false;
}

static bool may_go_on_with(const struct nexus *nexus, const struct unit *unit, bool write)
{
    return right_allows(nexus_right_to(nexus, unit), write) && !(write && unit->config->read_only);
}

static bool use_stands(const struct command *command, const struct device_use *use)
{
    if (use->unit)
        return may_go_on_with(command->nexus, use->unit, use->write);
    return command_may_use_array(command, use->array, use->write) &&
           fabric_array(command->nexus->server->units.config->fabric, use->array);
}

void command_enforce_rights(struct command *command)
{
    if (!may_go_on_with(command->nexus, command->unit, false))
        command_abort(command, ABORT_FOR_NO_UNIT);
    else if (command->type && command->type->writes_disk &&
             !may_go_on_with(command->nexus, command->unit, true))
        command_abort(command, ABORT_FOR_WRITE_PROTECTED);

    for (size_t i = 0; i < command->use_count && !command->aborted; i++) {
        if (!use_stands(command, &command->uses[i]))
            command_abort(command, ABORT_FOR_NO_COPY_TARGET);
    }
}
