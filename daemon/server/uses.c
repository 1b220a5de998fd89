/* The other units and the arrays that a command works on, so that it stops when it loses one. */
#include "daemon/commands/reservations/reservations.h"
#include "daemon/server/task_set.h"

#include <stdlib.h>
#include <string.h>

static bool add_use(struct entry *entry, struct unit *unit, const char *array, bool write)
{
    for (size_t i = 0; i < entry->use_count; i++) {
        struct use *use = &entry->uses[i];

        if (use->unit == unit && strcmp(use->array, array) == 0) {
            use->write |= write;
            return true;
        }
    }

    struct use *uses = reallocarray(entry->uses, entry->use_count + 1, sizeof(*uses));

    if (!uses)
        return false;
    entry->uses = uses;

    struct use *use = &uses[entry->use_count++];

    *use = (struct use){ .unit = unit ? unit_ref(unit) : NULL, .write = write };
    text_copy(use->array, sizeof(use->array), array);
    return true;
}

bool entry_uses_unit(const struct entry *entry, const struct unit *unit)
{
    for (size_t i = 0; i < entry->use_count; i++) {
        if (entry->uses[i].unit == unit)
            return true;
    }
    return false;
}

void entry_drop_uses(struct entry *entry)
{
    for (size_t i = 0; i < entry->use_count; i++)
        unit_unref(entry->uses[i].unit);
    free(entry->uses);
}

enum access_decision command_use_unit(struct command *command, struct unit *unit, bool write)
{
    if (command->aborted || !right_allows(nexus_right_to(command->nexus, unit), write))
        return USE_FORBIDDEN;
    if (!reservations_allow(unit->reservations, command->nexus, write ? ACCESS_WRITE : ACCESS_READ))
        return USE_RESERVED;
    if (write && unit_is_write_protected(unit))
        return USE_WRITE_PROTECTED;
    return add_use(entry_of(command), unit, "", write) ? USE_ALLOWED : USE_NO_MEMORY;
}

bool command_may_use_array(const struct command *command, const char *array, bool write)
{
    return right_allows(rights_to_array(&command->nexus->rights, array), write);
}

enum access_decision command_use_array(struct command *command, const char *array, bool write)
{
    if (command->aborted || !command_may_use_array(command, array, write))
        return USE_FORBIDDEN;
    return add_use(entry_of(command), NULL, array, write) ? USE_ALLOWED : USE_NO_MEMORY;
}

static bool may_go_on_with(const struct nexus *nexus, const struct unit *unit, bool write)
{
    return right_allows(nexus_right_to(nexus, unit), write) && !(write && unit->config->read_only);
}

static bool fabric_has_array(const struct fabric *fabric, const char *array)
{
    for (size_t i = 0; i < fabric->array_count; i++) {
        if (strcmp(fabric->arrays[i].name, array) == 0)
            return true;
    }
    return false;
}

static bool use_stands(const struct command *command, const struct use *use)
{
    if (use->unit)
        return may_go_on_with(command->nexus, use->unit, use->write);
    return command_may_use_array(command, use->array, use->write) &&
           fabric_has_array(command->nexus->server->inventory.config->fabric, use->array);
}

static void enforce_rights(struct entry *entry)
{
    const struct command *command = &entry->command;

    if (!may_go_on_with(command->nexus, command->unit, false))
        entry_abort(entry, ABORT_STATUS_NO_UNIT);
    else if (command->type && command->type->writes_disk &&
             !may_go_on_with(command->nexus, command->unit, true))
        entry_abort(entry, ABORT_STATUS_WRITE_PROTECTED);

    for (size_t i = 0; i < entry->use_count && !command->aborted; i++) {
        if (!use_stands(command, &entry->uses[i]))
            entry_abort(entry, ABORT_STATUS_NO_COPY_TARGET);
    }
}

void server_enforce_rights(struct server *server)
{
    struct entry *entry;

    TAILQ_FOREACH (entry, &server->entries, link)
        enforce_rights(entry);
}
