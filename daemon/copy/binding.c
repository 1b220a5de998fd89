/* All parties are judged first, so that one refusal costs no remote I/O for the others. Then they
 * are looked up side by side, and the first failure abandons the rest. */
#include "daemon/copy/binding.h"

#include "aliases/resolver.h"
#include "daemon/copy/authority.h"
#include "transports/support/log.h"

#include <stdlib.h>
#include <string.h>

struct quest {
    struct binding *binding;
    struct party *party;
    bool remote;
    struct locator locator;
    struct route_grants grants;
    struct lookup *lookup;
};

struct binding {
    struct operation *operation;
    void (*bound)(struct operation *, const struct bind_failure *);
    struct deferred notice;
    size_t lookups;
    bool failed;
    struct bind_failure failure;
    struct quest quests[];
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
    loop_defer(binding->operation->command->services->loop, &binding->notice, conclude);
}

static void give_up(struct binding *binding, size_t party, struct outcome outcome)
{
    binding->failed = true;
    binding->failure.party = party;
    binding->failure.outcome = outcome;
    for (size_t i = 0; i < binding->operation->party_count; i++) {
        if (binding->quests[i].lookup)
            lookup_abandon(binding->quests[i].lookup);
        binding->quests[i].lookup = NULL;
    }
    conclude_soon(binding);
}

static void fail(struct quest *quest, struct outcome outcome, const char *cause)
{
    struct binding *binding = quest->binding;
    const struct command *command = binding->operation->command;
    const char *name = quest->party->name;
    bool is_named = strncmp(cause, name, strlen(name)) == 0;
    problem_set(&binding->failure.problem, 0, "%s%s%s", is_named ? "" : name, is_named ? "" : ": ",
                cause);
    log_warning("%s from %s refused: %s", command->type->name, command->nexus->info.initiator,
                binding->failure.problem.text);
    give_up(binding, (size_t)(quest - binding->quests), outcome);
}

static void fail_unreachable(struct quest *quest, const char *cause)
{
    fail(quest, outcome_check(KEY_COPY_ABORTED, ASC_COPY_TARGET_NOT_REACHABLE), cause);
}

static void fail_as_device(struct quest *quest, struct outcome answer, const char *cause)
{
    struct outcome outcome = outcome_check(KEY_COPY_ABORTED, ASC_THIRD_PARTY_FAILURE);
    outcome.origin = quest->party->write ? ORIGIN_DESTINATION : ORIGIN_SOURCE;
    outcome.forwarded = reply_from_outcome(answer);
    fail(quest, outcome, cause);
}

static void fail_for_memory(struct quest *quest)
{
    fail(quest, outcome_illegal(ASC_INSUFFICIENT_RESOURCES), "out of memory");
}

/* To the host, a forbidden device looks like an absent one. */
static bool accept_verdict(struct quest *quest, enum use_verdict verdict)
{
    if (verdict == USE_FORBIDDEN)
        fail_unreachable(quest, quest->party->write ? "the host has no right to write to it"
                                                    : "the host has no right to read it");
    else if (verdict == USE_RESERVED)
        fail_as_device(quest, outcome_status(STATUS_RESERVATION_CONFLICT),
                       "another host has reserved it");
    else if (verdict == USE_WRITE_PROTECTED)
        fail_as_device(quest, outcome_check(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED),
                       "it is read-only");
    else if (verdict == USE_NO_MEMORY)
        fail_for_memory(quest);
    return verdict == USE_ALLOWED;
}

static void bind_unit(struct quest *quest, struct unit *unit)
{
    struct party *party = quest->party;
    struct command *command = quest->binding->operation->command;
    text_format(party->name, sizeof(party->name), "lun:%u", unit->config->number);
    if (!accept_verdict(quest, command_use_unit(command, unit, party->write)))
        return;
    if (!unit->device) {
        fail_unreachable(quest, unit_has_medium(unit) ? unit->not_ready.text : "it has no disk");
        return;
    }
    party->device = device_ref(unit->device);
    party->exported = true;
}

static bool locate(struct quest *quest)
{
    struct operation *operation = quest->binding->operation;
    struct attachment *attachment = operation->command->attachment;
    struct party *party = quest->party;
    if (!operation->uses_aliases && (party->by_alias || party->descriptor.data[0] == CSCD_ALIAS)) {
        operation->uses_aliases = true;
        attachment->alias_users++;
    }
    struct problem problem;
    int error =
        party->by_alias
            ? locator_from_alias(attachment->aliases, party->alias, 0, &quest->locator, &problem)
            : locator_from_cscd(party->descriptor, attachment->aliases, &quest->locator, &problem);
    if (error) {
        text_copy(party->name, sizeof(party->name), "unknown device");
        fail_unreachable(quest, problem.text);
        return false;
    }
    locator_format(&quest->locator, party->name, sizeof(party->name));
    return true;
}

static void judge(struct quest *quest)
{
    struct command *command = quest->binding->operation->command;
    struct party *party = quest->party;
    if (party->unused || (!party->unit && !locate(quest)))
        return;
    struct unit *unit = party->unit ? party->unit : authority_own_unit(command, &quest->locator);
    if (unit)
        bind_unit(quest, unit);
    else
        quest->remote = accept_verdict(
            quest, authority_check_name(command, &quest->locator, party->write, &quest->grants));
}

static bool may_visit(void *context, const char *array)
{
    const struct quest *quest = context;
    return authority_may_visit(quest->binding->operation->command, &quest->grants, array,
                               quest->party->write);
}

static bool may_see(void *context, const char *array)
{
    const struct quest *quest = context;
    return authority_may_visit(quest->binding->operation->command, &quest->grants, array, false);
}

static void on_found(void *context, const struct lookup_result *result)
{
    struct quest *quest = context;
    struct binding *binding = quest->binding;
    struct party *party = quest->party;
    quest->lookup = NULL;
    party->device = result->device;
    if (!party->device) {
        fail_unreachable(quest, result->problem.text);
        return;
    }
    text_copy(party->name, sizeof(party->name), party->device->info.name);
    enum use_verdict verdict = authority_check_device(binding->operation->command, party->device,
                                                      party->write, &party->exported);
    if (accept_verdict(quest, verdict) && --binding->lookups == 0)
        conclude_soon(binding);
}

static void look_up(struct quest *quest)
{
    struct lookup_request request = { .locator = &quest->locator,
                                      .may_use = may_visit,
                                      .may_see = may_see,
                                      .done = on_found,
                                      .context = quest };
    quest->lookup =
        resolver_lookup(quest->binding->operation->command->services->resolver, &request);
    quest->binding->lookups++;
    if (!quest->lookup)
        fail_for_memory(quest);
}

void operation_bind(struct operation *operation,
                    void (*bound)(struct operation *, const struct bind_failure *))
{
    size_t count = operation->party_count;
    struct binding *binding = calloc(1, sizeof(*binding) + count * sizeof(struct quest));
    if (!binding) {
        bound(operation,
              &(struct bind_failure){ .outcome = outcome_illegal(ASC_INSUFFICIENT_RESOURCES),
                                      .problem = { "out of memory" } });
        return;
    }
    binding->operation = operation;
    binding->bound = bound;
    operation->binding = binding;
    for (size_t i = 0; i < count && !binding->failed; i++) {
        binding->quests[i].binding = binding;
        binding->quests[i].party = &operation->parties[i];
        judge(&binding->quests[i]);
    }
    for (size_t i = 0; i < count && !binding->failed; i++)
        if (binding->quests[i].remote)
            look_up(&binding->quests[i]);
    if (binding->lookups == 0)
        conclude_soon(binding);
}

void binding_stop(struct binding *binding)
{
    if (binding->failed)
        return;
    problem_set(&binding->failure.problem, 0, "cancelled");
    give_up(binding, 0, outcome_check(KEY_COPY_ABORTED, ASC_CLEARED_BY_DEVICE_SERVER));
}
