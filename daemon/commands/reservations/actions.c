#include "daemon/commands/reservations/actions.h"

#include "daemon/commands/reservations/transport_id.h"

#define BASIC_LIST_LEN 24
#define CAPABILITIES_LIST_LEN 8

enum pr_list_field {
    LIST_KEY = 0,
    LIST_ACTION_KEY = 8,
    LIST_FLAGS = 20,
    LIST_IDS_LEN = 24,
    LIST_IDS = 28,
    MOVE_FLAGS = 17,
    MOVE_PORT = 18,
    MOVE_ID_LEN = 20,
    MOVE_ID = 24,
};

enum pr_list_flag {
    FLAG_APTPL = 0x01,
    FLAG_IGNORE_TARGET_PORT = 0x02,
    FLAG_UNREGISTER = 0x02,
    FLAG_ALL_TG_PT = 0x04,
    FLAG_SPEC_I_PT = 0x08,
    FLAGS_RESERVED = 0xf0,
};

struct pr_change {
    struct registry *registry;
    const struct pr_request *request;
    struct pr_effects *effects;
    struct registration *own; /* the sender's, until entries are added or removed */
    uint64_t key, action_key;
    uint8_t flags;
};

static struct scsi_result conflict(void)
{
    return scsi_status_only(STATUS_RESERVATION_CONFLICT);
}

static struct scsi_result wrong_length(void)
{
    return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
}

static struct scsi_result no_room(void)
{
    return scsi_illegal_request(ASC_INSUFFICIENT_REGISTRATIONS);
}

static struct scsi_result bad_type(void)
{
    return scsi_bad_cdb(2, 3);
}

static struct scsi_result next_generation(const struct pr_change *change)
{
    registry_purge(change->registry);
    change->registry->generation++;
    return scsi_good();
}

static bool ignoring_ports(const struct pr_change *change)
{
    return change->request->draft && change->registry->ignores_ports;
}

static bool on_every_port(const struct pr_change *change)
{
    return (change->flags & FLAG_ALL_TG_PT) && !ignoring_ports(change);
}

/* Gives @who the new key on each port that the command applies to. With @expected_key, a
 * registration that is there already must have that key. */
static struct scsi_result set_keys(const struct pr_change *change, struct registrant who,
                                   const uint64_t *expected_key)
{
    const struct port_set *set = &change->request->ports;
    bool every_port = on_every_port(change);

    who.port = ignoring_ports(change) ? ANY_PORT : change->request->sender.port;
    for (size_t i = 0; i < (every_port ? set->count : 1); i++) {
        if (every_port)
            who.port = set->ports[i].id;
        struct registration *entry = registry_find(change->registry, &who);
        if (entry && expected_key && entry->key != *expected_key &&
            entry->key != change->action_key)
            return conflict();
        if (!entry && change->action_key == 0)
            continue;
        if (!entry)
            entry = registry_add(change->registry, &who, change->action_key);
        if (!entry)
            return no_room();
        entry->key = change->action_key;
        entry->all_ports = every_port;
    }
    return scsi_good();
}

static struct scsi_result register_listed(const struct pr_change *change)
{
    struct view list = change->request->list, rest;
    struct registrant who;

    if (list.len < LIST_IDS ||
        !view_slice(list, LIST_IDS, get_be32(list.data + LIST_IDS_LEN), &rest))
        return wrong_length();
    while (rest.len > 0) {
        size_t at = (size_t)(rest.data - list.data);
        who.port = on_every_port(change) ? ANY_PORT : change->request->sender.port;
        if (!transport_id_take(&rest, &who) || registry_find(change->registry, &who))
            return scsi_bad_parameter(at, NO_BIT);
        struct scsi_result result = set_keys(change, who, NULL);
        if (!scsi_is_good(&result))
            return result;
    }
    return scsi_good();
}

static struct scsi_result do_register(struct pr_change *change)
{
    struct registry *registry = change->registry;
    bool checks_key = change->request->action == PR_REGISTER;
    enum reservation_type type = registry->type;
    struct scsi_result result = scsi_good();

    if (((change->flags & FLAG_IGNORE_TARGET_PORT) != 0) != ignoring_ports(change))
        return scsi_bad_parameter(LIST_FLAGS, 1);
    if ((change->flags & FLAG_APTPL) && registry->cannot_persist)
        return scsi_bad_parameter(LIST_FLAGS, 0);
    if (checks_key && change->key != (change->own ? change->own->key : 0))
        return conflict();
    if (!change->own && change->action_key == 0 && (checks_key || !on_every_port(change)))
        return result;
    if (change->flags & FLAG_SPEC_I_PT)
        result = change->own ? scsi_bad_parameter(LIST_FLAGS, 3) : register_listed(change);
    if (scsi_is_good(&result))
        result = set_keys(change, change->request->sender, checks_key ? &change->key : NULL);
    if (!scsi_is_good(&result))
        return result;
    registry->persists = change->flags & FLAG_APTPL;
    next_generation(change);
    if (registry->type != type && reservation_admits_registrants(type))
        change->effects->for_remaining = ASC_RESERVATIONS_RELEASED;
    return result;
}

static struct scsi_result do_reserve(struct pr_change *change)
{
    struct registry *registry = change->registry;
    uint8_t type = change->request->scope_and_type;

    if (!reservation_type_valid(type))
        return bad_type();
    if (registry->type == RESERVED_NOT)
        registry_reserve(registry, change->own, type);
    return registry->type == type && registry_held_by(registry, change->own) ? scsi_good()
                                                                             : conflict();
}

static struct scsi_result do_release(struct pr_change *change)
{
    struct registry *registry = change->registry;

    if (!registry_held_by(registry, change->own))
        return scsi_good();
    if (registry->type != change->request->scope_and_type)
        return scsi_illegal_request(ASC_INVALID_RELEASE);
    if (reservation_admits_registrants(registry->type))
        change->effects->for_remaining = ASC_RESERVATIONS_RELEASED;
    registry_reserve(registry, NULL, RESERVED_NOT);
    return scsi_good();
}

static struct scsi_result do_clear(struct pr_change *change)
{
    change->registry->count = 0;
    change->effects->for_removed = ASC_RESERVATIONS_PREEMPTED;
    return next_generation(change);
}

/* Marks those with the preempted key, or all if that is zero. Returns whether there were any. */
static bool mark_preempted(const struct pr_change *change, const struct registration *spared)
{
    bool found = false;
    for (size_t i = 0; i < change->registry->count; i++) {
        struct registration *entry = &change->registry->entries[i];
        if (entry != spared && (change->action_key == 0 || entry->key == change->action_key)) {
            entry->key = 0;
            found = true;
        }
    }
    return found;
}

static struct scsi_result do_preempt(struct pr_change *change)
{
    struct registry *registry = change->registry;
    const struct registration *holder = registry_holder(registry);
    uint8_t type = change->request->scope_and_type;

    if (change->action_key == 0 && !reservation_is_shared(registry->type))
        return scsi_bad_parameter(LIST_ACTION_KEY, NO_BIT);
    if (change->action_key == 0 || (holder && holder->key == change->action_key)) {
        if (!reservation_type_valid(type))
            return bad_type();
        if (type != registry->type)
            change->effects->for_remaining = ASC_RESERVATIONS_RELEASED;
        mark_preempted(change, change->own);
        registry_reserve(registry, change->own, type);
    } else if (!mark_preempted(change, NULL)) {
        return conflict();
    }
    change->effects->for_removed = ASC_REGISTRATIONS_PREEMPTED;
    change->effects->aborts = change->request->action == PR_PREEMPT_AND_ABORT;
    change->effects->preempted_key = change->action_key;
    return next_generation(change);
}

static bool port_exists(const struct port_set *set, uint16_t id)
{
    for (size_t i = 0; i < set->count; i++) {
        if (set->ports[i].id == id)
            return true;
    }
    return false;
}

static struct scsi_result read_new_holder(const struct pr_change *change, struct registrant *holder)
{
    struct view list = change->request->list, id;
    uint16_t port = get_be16(list.data + MOVE_PORT);

    if (!view_slice(list, MOVE_ID, get_be32(list.data + MOVE_ID_LEN), &id))
        return wrong_length();
    if (change->action_key == 0)
        return scsi_bad_parameter(LIST_ACTION_KEY, NO_BIT);
    if (!ignoring_ports(change) && !port_exists(&change->request->ports, port))
        return scsi_bad_parameter(MOVE_PORT, NO_BIT);
    holder->port = ANY_PORT;
    if (!transport_id_take(&id, holder) || registrants_overlap(holder, &change->own->who))
        return scsi_bad_parameter(MOVE_ID, NO_BIT);
    if (!ignoring_ports(change))
        holder->port = port;
    return scsi_good();
}

/* The one registration that covers all of @who, made in place of any that cover a part. */
static struct registration *merge_registrations(struct registry *registry,
                                                const struct registrant *who)
{
    struct registration *found = NULL;

    for (size_t i = 0; i < registry->count; i++) {
        struct registration *entry = &registry->entries[i];
        if (registrants_overlap(&entry->who, who)) {
            entry->key = 0;
            found = entry;
        }
    }
    if (!found)
        return registry_add(registry, who, 0);
    if (who->isid == ANY_ISID || who->port == ANY_PORT)
        found->who = *who;
    return found;
}

static struct scsi_result do_move(struct pr_change *change)
{
    struct registry *registry = change->registry;
    uint8_t flags = change->request->list.data[MOVE_FLAGS];
    struct registrant who = { 0 };

    if (registry->type == RESERVED_NOT)
        return scsi_bad_cdb(1, 4);
    if (!change->own->holder)
        return conflict();
    if ((flags & FLAG_APTPL) && registry->cannot_persist)
        return scsi_bad_parameter(MOVE_FLAGS, 0);
    struct scsi_result result = read_new_holder(change, &who);
    if (!scsi_is_good(&result))
        return result;
    if (flags & FLAG_UNREGISTER)
        change->own->key = 0;
    struct registration *holder = merge_registrations(registry, &who);
    if (!holder)
        return no_room();
    holder->key = change->action_key;
    registry_reserve(registry, holder, registry->type);
    registry->persists = flags & FLAG_APTPL;
    return next_generation(change);
}

static struct scsi_result set_capabilities(struct registry *registry, struct view list)
{
    bool ignore = list.data[0] & 1;

    for (size_t i = 0; i < list.len; i++) {
        if (list.data[i] > (i == 0 ? 1 : 0))
            return scsi_bad_parameter(i, NO_BIT);
    }
    /* The draft's REGISTRATIONS PRESENT was never given a code. */
    if (ignore != registry->ignores_ports && registry->count > 0)
        return scsi_illegal_request(ASC_COMMAND_SEQUENCE_ERROR);
    registry->ignores_ports = ignore;
    return scsi_good();
}

static struct scsi_result read_flags(struct pr_change *change)
{
    const struct pr_request *request = change->request;

    change->flags = request->list.data[LIST_FLAGS];
    if (change->flags & FLAGS_RESERVED)
        return scsi_bad_parameter(LIST_FLAGS, 7);
    if (!(change->flags & FLAG_SPEC_I_PT))
        return request->list.len == BASIC_LIST_LEN ? scsi_good() : wrong_length();
    return request->action == PR_REGISTER ? scsi_good() : scsi_bad_parameter(LIST_FLAGS, 3);
}

static const struct {
    struct scsi_result (*apply)(struct pr_change *change);
    bool has_scope, open_to_all;
} actions[] = {
    [PR_REGISTER] = { do_register, .open_to_all = true },
    [PR_RESERVE] = { do_reserve, .has_scope = true },
    [PR_RELEASE] = { do_release, .has_scope = true },
    [PR_CLEAR] = { .apply = do_clear },
    [PR_PREEMPT] = { do_preempt, .has_scope = true },
    [PR_PREEMPT_AND_ABORT] = { do_preempt, .has_scope = true },
    [PR_REGISTER_AND_IGNORE] = { do_register, .open_to_all = true },
    [PR_REGISTER_AND_MOVE] = { .apply = do_move },
};

struct scsi_result pr_apply(struct registry *registry, const struct pr_request *request,
                            struct pr_effects *effects)
{
    struct pr_change change = { .registry = registry, .request = request, .effects = effects };
    bool moves = request->action == PR_REGISTER_AND_MOVE;

    *effects = (struct pr_effects){ 0 };
    if (moves && request->draft && request->list.len == CAPABILITIES_LIST_LEN)
        return set_capabilities(registry, request->list);
    if (actions[request->action].has_scope && request->scope_and_type >> 4 != 0)
        return scsi_bad_cdb(2, 7);
    if (request->list.len < BASIC_LIST_LEN)
        return wrong_length();
    struct scsi_result result = moves ? scsi_good() : read_flags(&change);
    if (!scsi_is_good(&result))
        return result;

    change.key = get_be64(request->list.data + LIST_KEY);
    change.action_key = get_be64(request->list.data + LIST_ACTION_KEY);
    change.own = registry_find(registry, &request->sender);
    if (!actions[request->action].open_to_all && (!change.own || change.own->key != change.key))
        return conflict();
    return actions[request->action].apply(&change);
}
