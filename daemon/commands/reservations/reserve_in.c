#include "daemon/commands/reservations/reserve_in.h"

#include "daemon/commands/reservations/transport_id.h"

enum capability {
    /* Byte 2. */
    COMPATIBLE_RESERVE = 0x10,
    CAN_SPECIFY_PORTS = 0x08,
    CAN_ALL_TARGET_PORTS = 0x04,
    CAN_PERSIST = 0x01,
    DRAFT_CAN_PERSIST = 0x02,
    DRAFT_CAN_IGNORE_PORTS = 0x01,
    /* Byte 3. */
    TYPE_MASK_VALID = 0x80,
    ALLOWS_QUERIES = 0x40,
    PERSISTING = 0x01,
    DRAFT_PERSISTING = 0x02,
    DRAFT_IGNORING_PORTS = 0x01,
};

#define STATUS_ALL_TARGET_PORTS 0x02
#define STATUS_HOLDER 0x01

static void report_capabilities(const struct registry *registry, struct builder *reply)
{
    uint8_t data[8] = { 0, sizeof data };

    data[2] = COMPATIBLE_RESERVE | CAN_SPECIFY_PORTS | CAN_ALL_TARGET_PORTS |
              (registry->cannot_persist ? 0 : CAN_PERSIST);
    data[3] = TYPE_MASK_VALID | ALLOWS_QUERIES | (registry->persists ? PERSISTING : 0);
    for (unsigned type = 0; type < 16; type++)
        data[4 + type / 8] |= (uint8_t)(reservation_type_valid(type) << type % 8);
    builder_bytes(reply, data, sizeof data);
}

static void report_draft_capabilities(const struct registry *registry, struct builder *reply)
{
    uint8_t data[8] = { 0, sizeof data, DRAFT_CAN_PERSIST | DRAFT_CAN_IGNORE_PORTS };

    data[3] = (registry->persists ? DRAFT_PERSISTING : 0) |
              (registry->ignores_ports ? DRAFT_IGNORING_PORTS : 0);
    builder_bytes(reply, data, sizeof data);
}

static void append_reservation(const struct registry *registry, struct builder *reply)
{
    const struct registration *holder = registry_holder(registry);
    uint8_t data[16] = { [13] = (uint8_t)registry->type };

    put_be(data, 8, holder ? holder->key : 0);
    if (registry->type != RESERVED_NOT)
        builder_bytes(reply, data, sizeof data);
}

/* Whether @entry has its like on every port, so that one descriptor can stand for them all. */
static bool alike_on_all_ports(const struct registry *registry, const struct registration *entry,
                               struct port_set set)
{
    struct registrant who = entry->who;
    bool included = false;

    for (size_t i = 0; i < set.count && entry->all_ports; i++) {
        who.port = set.ports[i].id;
        const struct registration *other = registry_find(registry, &who);
        if (!other || !other->all_ports || other->who.isid != who.isid ||
            other->key != entry->key || other->holder != entry->holder)
            return false;
        included |= other == entry;
    }
    return included;
}

static void append_status(const struct registry *registry, const struct registration *entry,
                          struct port_set set, struct builder *reply)
{
    bool all_ports = entry->who.port == ANY_PORT;
    uint8_t data[24] = { 0 };

    if (!all_ports && alike_on_all_ports(registry, entry, set)) {
        if (entry->who.port != set.ports[0].id)
            return;
        all_ports = true;
    }
    put_be(data, 8, entry->key);
    if (all_ports)
        data[12] = STATUS_ALL_TARGET_PORTS;
    else
        put_be(data + 18, 2, entry->who.port);
    if (registry_held_by(registry, entry)) {
        data[12] |= STATUS_HOLDER;
        data[13] = (uint8_t)registry->type;
    }
    size_t at = builder_bytes(reply, data, sizeof data);
    transport_id_append(reply, &entry->who);
    builder_set_length(reply, at + 20, 4);
}

void pr_report(const struct registry *registry, enum pr_in_action action, struct port_set ports,
               bool draft, struct builder *reply)
{
    if (action == PR_REPORT_CAPABILITIES) {
        (draft ? report_draft_capabilities : report_capabilities)(registry, reply);
        return;
    }
    builder_be(reply, 4, registry->generation);
    size_t length_at = builder_zeros(reply, 4);
    if (action == PR_READ_RESERVATION)
        append_reservation(registry, reply);
    for (size_t i = 0; i < registry->count; i++) {
        if (action == PR_READ_KEYS)
            builder_be(reply, 8, registry->entries[i].key);
        else if (action == PR_READ_FULL_STATUS)
            append_status(registry, &registry->entries[i], ports, reply);
    }
    builder_set_length(reply, length_at, 4);
}
