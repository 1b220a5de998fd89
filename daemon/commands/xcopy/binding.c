/* Turns the operands of an operation into open devices, within the rights of the host that asks.
 *
 * All operands are judged first, so that one refusal costs no remote I/O for the others. Then they
 * are looked up side by side, and the first failure abandons the rest. */

#include "aliases/resolver.h"
#include "daemon/commands/xcopy/authority.h"
#include "daemon/commands/xcopy/operation.h"
#include "daemon/luns/lun_table.h"
#include "daemon/luns/move.h"
#include "transports/device/tell_apart.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct operand_opening {
    struct binding *binding;
    struct operand *operand;
    bool remote;
    struct locator locator;
    struct route_grants grants;
    struct lookup *lookup;
    struct tell_apart search; /* from the disk of a LUN that would forbid it */
};

struct binding {
    struct operation *operation;
    void (*bound)(struct operation *, const struct bind_failure *);
    struct deferred notice;
    size_t lookups, searches;
    bool failed;
    struct bind_failure failure;
    struct operand_opening each[];
};

static void conclude(struct deferred *call)
{
    struct binding *binding = CONTAINER_OF(call, struct binding, notice);
    binding->operation->binding = NULL;
    binding->bound(binding->operation, binding->failed ? &binding->failure : NULL);
    free(binding);
}

static void conclude_soon(struct binding *binding)
{
    if (binding->searches == 0)
        loop_defer(binding->operation->command->services->loop, &binding->notice, conclude);
}

static void give_up(struct binding *binding, size_t operand, struct scsi_result result)
{
    binding->failed = true;
    binding->failure.operand = operand;
    binding->failure.result = result;
    for (size_t i = 0; i < binding->operation->operand_count; i++) {
        lookup_abandon(binding->each[i].lookup);
        binding->each[i].lookup = NULL;
        tell_apart_cancel(&binding->each[i].search);
    }
    conclude_soon(binding);
}

static void fail(struct operand_opening *opening, struct scsi_result result, const char *cause)
{
    struct binding *binding = opening->binding;
    const struct command *command = binding->operation->command;
    const char *name = opening->operand->name;
    bool is_named = strncmp(cause, name, strlen(name)) == 0;
    errmsg_set(&binding->failure.errmsg, 0, "%s%s%s", is_named ? "" : name, is_named ? "" : ": ",
               cause);
    log_warning("%s from %s refused: %s", command->type->name, command->nexus->info.initiator,
                binding->failure.errmsg.text);
    give_up(binding, (size_t)(opening - binding->each), result);
}

static void fail_unreachable(struct operand_opening *opening, const char *cause)
{
    fail(opening, scsi_check_condition(KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE), cause);
}

static void fail_as_device(struct operand_opening *opening, struct scsi_result answer,
                           const char *cause)
{
    struct scsi_result result = scsi_check_condition(KEY_COPY_ABORTED, ASC_THIRD_PARTY_FAILURE);
    result.origin = opening->operand->write ? ORIGIN_DESTINATION : ORIGIN_SOURCE;
    result.forwarded = reply_from_result(answer);
    fail(opening, result, cause);
}

static void fail_for_memory(struct operand_opening *opening)
{
    fail(opening, scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES), "out of memory");
}

/* To the host, a forbidden device looks like an absent one. */
static bool accept_decision(struct operand_opening *opening, enum access_decision decision)
{
    if (decision == USE_FORBIDDEN)
        fail_unreachable(opening, opening->operand->write ? "the host has no right to write to it"
                                                          : "the host has no right to read it");
    else if (decision == USE_RESERVED)
        fail_as_device(opening, scsi_status_only(STATUS_RESERVATION_CONFLICT),
                       "another host has reserved it");
    else if (decision == USE_WRITE_PROTECTED)
        fail_as_device(opening, scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED),
                       "it is read-only");
    else if (decision == USE_NO_MEMORY)
        fail_for_memory(opening);
    return decision == USE_ALLOWED;
}

static void bind_unit(struct operand_opening *opening, struct unit *unit)
{
    struct operand *operand = opening->operand;
    struct command *command = opening->binding->operation->command;
    text_format(operand->name, sizeof(operand->name), "lun:%u", unit->config->number);
    if (!accept_decision(opening, command_use_unit(command, unit, operand->write)))
        return;
    if (!unit->lun->device) {
        fail_unreachable(opening,
                         unit_has_medium(unit) ? unit->lun->not_ready.text : "it has no disk");
        return;
    }
    operand->device = device_ref(lun_device_for_copy(unit->lun));
    operand->exported = true;
}

static bool locate(struct operand_opening *opening)
{
    struct itl_nexus *itl = opening->binding->operation->command->itl;
    struct operand *operand = opening->operand;
    struct errmsg errmsg;
    int error =
        operand->by_alias
            ? locator_from_alias(itl->aliases, operand->alias, 0, &opening->locator, &errmsg)
            : locator_from_cscd(operand->descriptor, itl->aliases, &opening->locator, &errmsg);
    if (error) {
        text_copy(operand->name, sizeof(operand->name), "unknown device");
        fail_unreachable(opening, errmsg.text);
        return false;
    }
    locator_format(&opening->locator, operand->name, sizeof(operand->name));
    return true;
}

static void judge(struct operand_opening *opening)
{
    struct command *command = opening->binding->operation->command;
    struct operand *operand = opening->operand;
    if (operand->unused || (!operand->unit && !locate(opening)))
        return;
    struct unit *unit =
        operand->unit ? operand->unit : authority_own_unit(command, &opening->locator);
    if (unit)
        bind_unit(opening, unit);
    else
        opening->remote =
            accept_decision(opening, authority_check_name(command, &opening->locator,
                                                          operand->write, &opening->grants));
}

static bool may_visit(void *context, const char *array)
{
    const struct operand_opening *opening = context;
    return authority_may_visit(opening->binding->operation->command, &opening->grants, array,
                               opening->operand->write);
}

static bool may_see(void *context, const char *array)
{
    const struct operand_opening *opening = context;
    return authority_may_visit(opening->binding->operation->command, &opening->grants, array,
                               false);
}

static void on_searched(struct tell_apart *search);

/* An exported disk is used through its LUN, by whichever name the host has found it, unless the two
 * differ in size or block size. Returns false if that has failed the binding. */
static bool use_lasting_device(struct operand_opening *opening)
{
    const struct lun_table *luns = opening->binding->operation->command->services->luns;
    struct operand *operand = opening->operand;
    struct lun *lun = lun_table_find(luns, operand->device);
    if (lun && lun_is_ready(lun)) {
        device_unref(operand->device);
        operand->device = device_ref(lun->device);
        return true;
    }
    LIST_FOREACH (lun, &luns->in_use, link)
        if (operand->write && lun_compare(lun, operand->device).evidence == EVIDENCE_NAME)
            break;
    /* Until it has had its disk, its layers could not hear of the write. */
    if (lun && lun->disk->blocks == 0 && lun_has_layers(lun)) {
        fail_unreachable(opening, "it is the disk of a LUN that has not been ready yet");
        return false;
    }
    if (lun && lun->move && lun->move->switching) {
        fail_as_device(opening, scsi_status_only(STATUS_BUSY), "its LUN is just being switched");
        return false;
    }
    if (lun) {
        lun->direct_writers++;
        operand->written_directly = lun_ref(lun);
    }
    return true;
}

static void judge_device(struct operand_opening *opening, bool may_search)
{
    struct binding *binding = opening->binding;
    struct operand *operand = opening->operand;
    struct device *doubt;
    enum access_decision decision = authority_check_device(
        binding->operation->command, operand->device, operand->write, &operand->exported, &doubt);
    if (doubt && may_search) {
        opening->search = (struct tell_apart){ .devices = { operand->device, device_ref(doubt) },
                                               .done = on_searched };
        binding->searches++;
        tell_apart_start(&opening->search);
    } else if (accept_decision(opening, decision) && use_lasting_device(opening) &&
               --binding->lookups == 0) {
        conclude_soon(binding);
    }
}

static void on_searched(struct tell_apart *search)
{
    struct operand_opening *opening = CONTAINER_OF(search, struct operand_opening, search);
    device_unref(search->devices[1]);
    opening->binding->searches--;
    if (opening->binding->failed)
        conclude_soon(opening->binding);
    else
        judge_device(opening, search->differ);
}

static void on_found(void *context, const struct lookup_result *result)
{
    struct operand_opening *opening = context;
    struct operand *operand = opening->operand;
    opening->lookup = NULL;
    operand->device = result->device;
    if (operand->device) {
        text_copy(operand->name, sizeof(operand->name), operand->device->info.name);
        judge_device(opening, true);
    } else if (result->error == -EBUSY) {
        fail_as_device(opening, scsi_status_only(STATUS_RESERVATION_CONFLICT), result->errmsg.text);
    } else {
        fail_unreachable(opening, result->errmsg.text);
    }
}

static void look_up(struct operand_opening *opening)
{
    struct lookup_request request = { .locator = &opening->locator,
                                      .may_use = may_visit,
                                      .may_see = may_see,
                                      .done = on_found,
                                      .context = opening };
    opening->lookup =
        resolver_lookup(opening->binding->operation->command->services->resolver, &request);
    opening->binding->lookups++;
    if (!opening->lookup)
        fail_for_memory(opening);
}

void operation_bind(struct operation *operation,
                    void (*bound)(struct operation *, const struct bind_failure *))
{
    size_t count = operation->operand_count;
    struct binding *binding = calloc(1, sizeof(*binding) + count * sizeof(struct operand_opening));
    if (!binding) {
        bound(operation,
              &(struct bind_failure){ .result = scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES),
                                      .errmsg = { "out of memory" } });
        return;
    }
    binding->operation = operation;
    binding->bound = bound;
    operation->binding = binding;
    for (size_t i = 0; i < count && !binding->failed; i++) {
        binding->each[i].binding = binding;
        binding->each[i].operand = &operation->operands[i];
        judge(&binding->each[i]);
    }
    for (size_t i = 0; i < count && !binding->failed; i++)
        if (binding->each[i].remote)
            look_up(&binding->each[i]);
    if (binding->lookups == 0)
        conclude_soon(binding);
}

void binding_stop(struct binding *binding)
{
    if (binding->failed)
        return;
    errmsg_set(&binding->failure.errmsg, 0, "cancelled");
    give_up(binding, 0, scsi_check_condition(KEY_COPY_ABORTED, ASC_CLEARED_BY_DEVICE_SERVER));
}
