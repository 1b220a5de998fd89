/* REPORT LUNS, TARGET PORT GROUPS, SUPPORTED OPERATION CODES and SUPPORTED TASK MANAGEMENT
 * FUNCTIONS (SPC-4 6.33 to 6.37). */
#include "daemon/commands/primary/primary.h"

#define RCTD 0x80
#define REPD 0x80

struct scsi_result luns_append(struct nexus *nexus, const uint8_t *cdb, struct builder *out)
{
    enum {
        ORDINARY_UNITS,
        WELL_KNOWN_UNITS,
        ALL_UNITS
    };

    if (cdb[2] > ALL_UNITS)
        return scsi_bad_cdb(2, NO_BIT);
    builder_zeros(out, 8);
    for (struct unit *unit = NULL; (unit = server_next_unit(nexus->server, unit));) {
        uint64_t lun = lun_from_number(unit->config->number);

        if (cdb[2] != WELL_KNOWN_UNITS && nexus_find_unit(nexus, lun))
            builder_be(out, 8, lun);
    }
    builder_set(out, 0, 4, out->len - 8);
    nexus->luns_changed = false;
    return scsi_good();
}

static struct scsi_result report_luns(struct command *command, struct builder *data)
{
    return luns_append(command->nexus, command->cdb, data);
}

static struct scsi_result report_port_groups(struct command *command, struct builder *data)
{
    enum {
        EXTENDED_HEADER = 1,
        ACTIVE_OPTIMISED = 0x00,
        AO_SUP = 0x01
    };
    const struct config *config = command->services->config;
    unsigned format = command->cdb[1] >> 5;

    if (format > EXTENDED_HEADER)
        return scsi_bad_cdb(1, 7);
    builder_zeros(data, 4);
    if (format == EXTENDED_HEADER) {
        builder_be(data, 1, EXTENDED_HEADER << 4);
        builder_zeros(data, 3);
    }
    builder_be(data, 1, ACTIVE_OPTIMISED);
    builder_be(data, 1, AO_SUP);
    builder_be(data, 2, PORT_GROUP);
    builder_be(data, 4, config->target_port_count);
    for (size_t i = 0; i < config->target_port_count; i++)
        builder_be(data, 4, config->target_ports[i].id);
    builder_set_length(data, 0, 4);
    return scsi_good();
}

/* The REPORTING OPTIONS of REPORT SUPPORTED OPERATION CODES. */
enum {
    REPORT_ALL,
    REPORT_BY_OPCODE,
    REPORT_BY_ACTION,
    REPORT_BY_EITHER
};

/* Both times are 0, for "not stated": they depend on the arrays. */
static void append_timeouts(const struct command *command, struct builder *data)
{
    if (command->cdb[2] & RCTD) {
        builder_be(data, 2, 10);
        builder_zeros(data, 10);
    }
}

static void append_all_commands(const struct command *command, struct builder *data)
{
    enum {
        CTDP = 0x02,
        SERVACTV = 0x01
    };

    builder_zeros(data, 4);
    for (const struct command_type *type = NULL; (type = unit_next_command(command->unit, type));) {
        /* libiscsi walks this list and cannot hold the usage data of a longer CDB. A host that asks
         * about one of those by its code still gets it. */
        if (type->opcode == OP_VARIABLE_LENGTH)
            continue;
        builder_be(data, 1, type->opcode);
        builder_be(data, 3, type->action);
        builder_be(data, 2,
                   (command->cdb[2] & RCTD ? CTDP : 0U) | (type->has_action ? SERVACTV : 0U));
        builder_be(data, 2, type->cdb_len);
        append_timeouts(command, data);
    }
    builder_set_length(data, 0, 4);
}

/* @type is NULL for a command that the unit does not offer. */
static void append_one_command(const struct command *command, const struct command_type *type,
                               struct builder *data)
{
    enum {
        CTDP = 0x80,
        NOT_SUPPORTED = 1,
        SUPPORTED = 3
    };

    builder_be(data, 2, type ? SUPPORTED | (command->cdb[2] & RCTD ? CTDP : 0U) : NOT_SUPPORTED);
    builder_be(data, 2, type ? type->cdb_len : 0);
    if (type) {
        builder_bytes(data, type->usage, type->cdb_len);
        append_timeouts(command, data);
    }
}

static struct scsi_result report_opcodes(struct command *command, struct builder *data)
{
    unsigned option = command->cdb[2] & 7;
    bool suits_opcode = option <= REPORT_BY_EITHER;
    const struct command_type *found = NULL;

    for (const struct command_type *type = NULL; (type = unit_next_command(command->unit, type));) {
        if (type->opcode != command->cdb[3])
            continue;
        if (option == (type->has_action ? REPORT_BY_OPCODE : REPORT_BY_ACTION))
            suits_opcode = false;
        if (option == REPORT_BY_OPCODE || type->action == get_be16(command->cdb + 4))
            found = type;
    }
    if (option == REPORT_ALL)
        append_all_commands(command, data);
    else if (suits_opcode)
        append_one_command(command, found, data);
    return suits_opcode ? scsi_good() : scsi_bad_cdb(2, 2);
}

static struct scsi_result report_functions(struct command *command, struct builder *data)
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

    builder_be(data, 1, ATS | ATSS | CTSS | LURS | QTS | TRS);
    builder_be(data, 1, QAES | QTSS | ITNRS);
    builder_zeros(data, command->cdb[2] & REPD ? 14 : 2);
    builder_set_length(data, 3, 1);
    return scsi_good();
}

static const struct command_type types[] = {
    { .name = "REPORT LUNS",
      .opcode = OP_REPORT_LUNS,
      .usage = { 0, 0, 0xff },
      .length = { 6, 4 },
      .access = ACCESS_ALWAYS,
      .ignores_attentions = true,
      .head_of_queue = true,
      .report = report_luns },
    { .name = "REPORT TARGET PORT GROUPS",
      WITH_ACTION(OP_MAINTENANCE_IN, SA_TARGET_PORT_GROUPS),
      .usage = { 0, 0xe0 },
      .length = { 6, 4 },
      .access = ACCESS_ALWAYS,
      .report = report_port_groups },
    { .name = "REPORT SUPPORTED OPERATION CODES",
      WITH_ACTION(OP_MAINTENANCE_IN, SA_SUPPORTED_OPCODES),
      .usage = { 0, 0, RCTD | 7, 0xff, ANY_2 },
      .length = { 6, 4 },
      .access = ACCESS_READ,
      .report = report_opcodes },
    { .name = "REPORT SUPPORTED TASK MANAGEMENT FUNCTIONS",
      WITH_ACTION(OP_MAINTENANCE_IN, SA_SUPPORTED_TMFS),
      .usage = { 0, 0, REPD },
      .length = { 6, 4 },
      .access = ACCESS_READ,
      .report = report_functions },
};

const struct command_set report_commands = { .types = types, .count = COUNT_OF(types) };
