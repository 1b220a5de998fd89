/* REPORT LUNS, TARGET PORT GROUPS, SUPPORTED OPERATION CODES and SUPPORTED TASK MANAGEMENT
 * FUNCTIONS (SPC-4 6.33 to 6.37). All have their allocation length at byte 6. */
#include "daemon/commands/primary/primary.h"
#include "daemon/server/internal.h"

#define RCTD 0x80
#define REPD 0x80

static void reply(struct command *command, struct builder *data)
{
    command_reply(command, data, get_be32(command->cdb + 6));
}

struct scsi_result luns_append(struct nexus *nexus, const uint8_t *cdb, struct builder *out)
{
    enum {
        ORDINARY_UNITS,
        WELL_KNOWN_UNITS,
        ALL_UNITS
    };
    const struct inventory *inventory = &nexus->server->inventory;

    if (cdb[2] > ALL_UNITS)
        return scsi_bad_cdb(2, NO_BIT);
    builder_zeros(out, 8);
    for (size_t n = 0; n < inventory->number_limit && cdb[2] != WELL_KNOWN_UNITS; n++) {
        if (inventory_unit_for(inventory, &nexus->rights, n))
            builder_be(out, 8, lun_from_number((uint16_t)n));
    }
    builder_set(out, 0, 4, out->len - 8);
    nexus->luns_changed = false;
    return scsi_good();
}

static void run_report_luns(struct command *command)
{
    struct builder data = { 0 };
    struct scsi_result result = luns_append(command->nexus, command->cdb, &data);

    if (scsi_is_good(&result))
        reply(command, &data);
    else
        command_finish(command, result);
}

static void run_report_port_groups(struct command *command)
{
    enum {
        EXTENDED_HEADER = 1,
        ACTIVE_OPTIMISED = 0x00,
        AO_SUP = 0x01
    };
    const struct config *config = command->nexus->server->inventory.config;
    unsigned format = command->cdb[1] >> 5;
    struct builder data = { 0 };

    if (format > EXTENDED_HEADER) {
        command_finish(command, scsi_bad_cdb(1, 7));
        return;
    }
    builder_zeros(&data, 4);
    if (format == EXTENDED_HEADER) {
        builder_be(&data, 1, EXTENDED_HEADER << 4);
        builder_zeros(&data, 3);
    }
    builder_be(&data, 1, ACTIVE_OPTIMISED);
    builder_be(&data, 1, AO_SUP);
    builder_be(&data, 2, PORT_GROUP);
    builder_be(&data, 4, config->target_port_count);
    for (size_t i = 0; i < config->target_port_count; i++)
        builder_be(&data, 4, config->target_ports[i].id);
    builder_set_length(&data, 0, 4);
    reply(command, &data);
}

struct opcode_report {
    struct builder data;
    bool with_timeouts;

    /* For the report of one command. */
    uint8_t opcode;
    uint16_t action;
    const struct command_type *sibling; /* any command with that opcode */
    const struct command_type *found;
};

/* Both times are 0, for "not stated": they depend on the arrays. */
static void append_timeouts(struct opcode_report *report)
{
    if (report->with_timeouts) {
        builder_be(&report->data, 2, 10);
        builder_zeros(&report->data, 10);
    }
}

static void append_summary(void *context, const struct command_type *type)
{
    enum {
        CTDP = 0x02,
        SERVACTV = 0x01
    };
    struct opcode_report *report = context;

    /* libiscsi walks this list and cannot hold the usage data of a longer CDB. A host that asks
     * about one of those by its code still gets it. */
    if (type->opcode == OP_VARIABLE_LENGTH)
        return;
    builder_be(&report->data, 1, type->opcode);
    builder_zeros(&report->data, 1);
    builder_be(&report->data, 2, type->action);
    builder_be(&report->data, 2,
               (report->with_timeouts ? CTDP : 0U) | (type->has_action ? SERVACTV : 0U));
    builder_be(&report->data, 2, type->cdb_len);
    append_timeouts(report);
}

static void consider(void *context, const struct command_type *type)
{
    struct opcode_report *report = context;

    if (type->opcode != report->opcode)
        return;
    report->sibling = type;
    if (!type->has_action || type->action == report->action)
        report->found = type;
}

static void append_one(struct opcode_report *report)
{
    enum {
        CTDP = 0x80,
        NOT_SUPPORTED = 1,
        SUPPORTED = 3
    };
    uint8_t usage[CDB_MAX];

    if (!report->found) {
        builder_be(&report->data, 2, NOT_SUPPORTED);
        builder_zeros(&report->data, 2);
        return;
    }
    command_type_usage(report->found, usage);
    builder_be(&report->data, 2, SUPPORTED | (report->with_timeouts ? CTDP : 0U));
    builder_be(&report->data, 2, report->found->cdb_len);
    builder_bytes(&report->data, usage, report->found->cdb_len);
    append_timeouts(report);
}

static void run_report_opcodes(struct command *command)
{
    enum {
        ALL,
        BY_OPCODE,
        BY_ACTION,
        BY_EITHER
    };
    const uint8_t *cdb = command->cdb;
    unsigned option = cdb[2] & 7;
    struct opcode_report report = { .with_timeouts = cdb[2] & RCTD,
                                    .opcode = cdb[3],
                                    .action = get_be16(cdb + 4) };

    if (option == ALL) {
        builder_zeros(&report.data, 4);
        unit_each_command(command->unit, append_summary, &report);
        builder_set_length(&report.data, 0, 4);
        reply(command, &report.data);
        return;
    }

    unit_each_command(command->unit, consider, &report);
    if (option > BY_EITHER ||
        (report.sibling && option == (report.sibling->has_action ? BY_OPCODE : BY_ACTION))) {
        command_finish(command, scsi_bad_cdb(2, 2));
        return;
    }
    if (option == BY_EITHER && report.found && !report.found->has_action && report.action != 0)
        report.found = NULL;
    append_one(&report);
    reply(command, &report.data);
}

static void run_report_functions(struct command *command)
{
    enum {
        ATS = 0x80,
        ATSS = 0x40,
        CTSS = 0x10,
        LURS = 0x08,
        QTS = 0x04,
        TRS = 0x02
    };
    enum {
        QAES = 0x04,
        QTSS = 0x02,
        ITNRS = 0x01
    };
    struct builder data = { 0 };

    builder_be(&data, 1, ATS | ATSS | CTSS | LURS | QTS | TRS);
    builder_be(&data, 1, QAES | QTSS | ITNRS);
    builder_zeros(&data, command->cdb[2] & REPD ? 14 : 2);
    builder_set_length(&data, 3, 1);
    reply(command, &data);
}

static const struct command_type types[] = {
    { .name = "REPORT LUNS",
      .opcode = OP_REPORT_LUNS,
      .cdb_len = 12,
      .usage = { 0, 0, 0xff, 0, 0, 0, 0xff, 0xff, 0xff, 0xff },
      .access = ACCESS_ALWAYS,
      .run = run_report_luns },
    { .name = "REPORT TARGET PORT GROUPS",
      .opcode = OP_MAINTENANCE_IN,
      .has_action = true,
      .action = SA_TARGET_PORT_GROUPS,
      .cdb_len = 12,
      .usage = { 0, 0xe0, 0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff },
      .access = ACCESS_ALWAYS,
      .run = run_report_port_groups },
    { .name = "REPORT SUPPORTED OPERATION CODES",
      .opcode = OP_MAINTENANCE_IN,
      .has_action = true,
      .action = SA_SUPPORTED_OPCODES,
      .cdb_len = 12,
      .usage = { 0, 0, RCTD | 7, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff },
      .access = ACCESS_READ,
      .run = run_report_opcodes },
    { .name = "REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS",
      .opcode = OP_MAINTENANCE_IN,
      .has_action = true,
      .action = SA_SUPPORTED_TMFS,
      .cdb_len = 12,
      .usage = { 0, 0, REPD, 0, 0, 0, 0xff, 0xff, 0xff, 0xff },
      .access = ACCESS_READ,
      .run = run_report_functions },
};

const struct command_family report_commands = { .types = types, .count = COUNT_OF(types) };
