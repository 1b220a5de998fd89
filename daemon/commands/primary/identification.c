/* The names of the unit, the ports and the device: VPD pages 83h and 88h (SPC-4 7.8.6, 7.8.14). */
#include "daemon/commands/primary/primary.h"
#include "daemon/commands/reservations/transport_id.h"
#include "daemon/state/state.h"

/* Several clients read page 83h into a buffer of this size. */
#define IDENTIFICATION_MAX_LEN 255
#define ISID_RANDOM (UINT64_C(0x80) << 40)

_Static_assert(CONFIG_MAX_PORTS <= UINT8_MAX, "page 88h, and one port group, must hold all ports");

static void append_designator(struct builder *page, const struct designator *designator)
{
    uint8_t bytes[DESIGNATOR_HEADER_LEN + UINT8_MAX];

    builder_bytes(page, bytes, designator_put(bytes, designator));
}

static struct designator port_number(uint8_t type, uint16_t number)
{
    struct designator designator = {
        .code_set = CODE_SET_BINARY, .association = ASSOCIATION_PORT, .type = type, .len = 4
    };

    put_be(designator.value, designator.len, number);
    return designator;
}

void vpd_device_identification(const struct command *command, struct builder *page)
{
    const char *name = command->services->config->name;
    uint16_t port = command->nexus->info.port;
    /* By importance: a name that does not fit is left out. Page 88h has the ports' in any case. */
    const struct designator designators[] = {
        command->unit->designator,
        unit_vendor_designator(command->unit),
        port_number(DESIGNATOR_RELATIVE_PORT, port),
        port_number(DESIGNATOR_PORT_GROUP, PORT_GROUP),
        designator_of_target(name, 0),
        designator_of_target(name, port),
    };

    for (size_t i = 0; i < COUNT_OF(designators); i++) {
        if (page->len + DESIGNATOR_HEADER_LEN + designators[i].len <= IDENTIFICATION_MAX_LEN)
            append_designator(page, &designators[i]);
    }
}

static bool shares_name(const struct fabric *fabric, const struct initiator_port *port)
{
    for (size_t i = 0; i < fabric->port_count; i++) {
        if (&fabric->ports[i] != port && iscsi_name_equal(fabric->ports[i].name, port->name))
            return true;
    }
    return false;
}

/* A port's sessions each have an ISID of their own, so only its name alone stands for them all.
 * Ports with one name are told apart by an ISID of the random type that holds their number. */
static void append_transport_id(const struct services *services, const struct initiator_port *port,
                                struct builder *page)
{
    struct registrant who = { .isid = ANY_ISID };

    if (port->wwpn) {
        builder_be(page, 1, PROTOCOL_FC);
        builder_zeros(page, 7);
        builder_be(page, 8, port->wwpn);
        builder_zeros(page, 8);
        return;
    }
    text_copy(who.name, sizeof(who.name), port->name);
    if (shares_name(services->config->fabric, port))
        who.isid = ISID_RANDOM | (uint64_t)port->id << 16 | state_isid_qualifier(services->state);
    transport_id_append(page, &who);
}

/* A port is either an @initiator or has a @target name. */
static void append_port(const struct command *command, struct builder *page, uint16_t id,
                        const struct initiator_port *initiator, const struct designator *target)
{
    builder_be(page, 4, id);

    size_t length_at = builder_zeros(page, 4) + 2;

    if (initiator)
        append_transport_id(command->services, initiator, page);
    builder_set_length(page, length_at, 2);

    length_at = builder_zeros(page, 4) + 2;
    if (target)
        append_designator(page, target);
    builder_set_length(page, length_at, 2);
}

void vpd_scsi_ports(const struct command *command, struct builder *page)
{
    const struct config *config = command->services->config;

    for (size_t i = 0; i < config->target_port_count; i++) {
        struct designator name = designator_of_target(config->name, config->target_ports[i].id);

        append_port(command, page, config->target_ports[i].id, NULL, &name);
    }
    for (size_t i = 0; i < config->fabric->port_count; i++)
        append_port(command, page, config->fabric->ports[i].id, &config->fabric->ports[i], NULL);
}
