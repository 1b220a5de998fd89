/* MODE SENSE and MODE SELECT, (6) and (10) (SPC-4 6.11 to 6.14). */
#include "daemon/commands/block/disk.h"
#include "daemon/commands/primary/mode_pages.h"

#include <string.h>

#define ALL_SUBPAGES 0xff

enum {
    LLBAA = 0x10,
    DBD = 0x08,
    PF = 0x10,
    WP = 0x80,
    DPOFUA = 0x10,
    LONGLBA = 0x01,
};

static bool is_long(const struct command *command)
{
    return command->type->cdb_len == 10;
}

static struct mode_subject subject_of(const struct unit *unit)
{
    return (struct mode_subject){
        .has_medium = unit_has_medium(unit),
        .block_len = unit->lun->disk->block_len,
        .blocks = unit->lun->disk->blocks,
        .settings = unit->mode,
    };
}

static void append_block_descriptor(const struct device_info *disk, bool long_form,
                                    struct builder *out)
{
    if (long_form) {
        builder_be(out, 8, disk->blocks);
        builder_zeros(out, 4);
    } else {
        builder_be(out, 4, min_u64(disk->blocks, UINT32_MAX));
    }
    builder_be(out, 4, disk->block_len);
}

static void append_header(const struct command *command, struct builder *out)
{
    const struct unit *unit = command->unit;
    size_t width = is_long(command) ? 2 : 1;
    bool with_descriptor = unit_has_medium(unit) && !(command->cdb[1] & DBD);
    bool long_form = with_descriptor && command->cdb[1] & LLBAA;
    unsigned flags = DPOFUA | (command_may_write(command) ? 0U : WP);

    builder_zeros(out, width + 1);
    builder_be(out, 1, unit_has_medium(unit) ? flags : 0);
    if (is_long(command)) {
        builder_be(out, 1, long_form ? LONGLBA : 0);
        builder_zeros(out, 1);
    }

    size_t length_at = builder_zeros(out, width);

    if (with_descriptor)
        append_block_descriptor(unit->lun->disk, long_form, out);
    builder_set_length(out, length_at, width);
}

static struct scsi_result report_mode_data(struct command *command, struct builder *out)
{
    const uint8_t *cdb = command->cdb;
    struct mode_subject subject = subject_of(command->unit);
    enum mode_values values = cdb[2] >> 6;

    if (values == MODE_SAVED)
        return scsi_with_field_pointer(scsi_illegal_request(ASC_SAVING_NOT_SUPPORTED), FIELD_IN_CDB,
                                       2, 7);
    if (cdb[3] != 0 && cdb[3] != ALL_SUBPAGES)
        return scsi_bad_cdb(3, NO_BIT);
    append_header(command, out);
    if (!mode_pages_append(&subject, cdb[2] & MODE_ALL_PAGES, values, out))
        return scsi_bad_cdb(2, 5);
    builder_set_length(out, 0, is_long(command) ? 2 : 1);
    return scsi_good();
}

static struct scsi_result measure_mode_select(struct command *command)
{
    command->out_len = command_length(command);
    if (!(command->cdb[1] & PF) && command->out_len > 0)
        return scsi_bad_cdb(1, 4);
    return scsi_good();
}

static void run_mode_select(struct command *command)
{
    struct unit *unit = command->unit;
    struct mode_subject subject = subject_of(unit);
    struct view list = command_data_out(command);
    struct mode_settings settings = subject.settings;
    struct scsi_result result = list.len < command_length(command)
                                    ? scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH)
                                    : mode_list_parse(&subject, list, is_long(command), &settings);

    if (memcmp(&settings, &subject.settings, sizeof(settings)) == 0) {
        command_finish(command, result);
        return;
    }
    /* The pages are shared, so a host that may only read could otherwise stop the writers. */
    if (command->itl->right != RIGHT_WRITE) {
        command_finish(command, scsi_check_condition(KEY_DATA_PROTECT, ASC_WRITE_PROTECTED));
        return;
    }
    unit->mode = settings;
    unit_announce_change(unit);
    unit_raise_attention(unit, command->nexus, ASC_MODE_PARAMETERS_CHANGED);
    if (settings.write_protected && !subject.settings.write_protected && unit->lun->device) {
        command->device = device_ref(unit->lun->device);
        disk_flush(command);
    } else {
        command_finish(command, result);
    }
}

static const struct command_type types[] = {
    { .name = "MODE SELECT(6)",
      .opcode = OP_MODE_SELECT_6,
      .usage = { 0, PF },
      .length = { 4, 1 },
      .access = ACCESS_WRITE,
      .measure = measure_mode_select,
      .run = run_mode_select },
    { .name = "MODE SENSE(6)",
      .opcode = OP_MODE_SENSE_6,
      .usage = { 0, DBD, ANY_2 },
      .length = { 4, 1 },
      .access = ACCESS_READ,
      .report = report_mode_data },
    { .name = "MODE SELECT(10)",
      .opcode = OP_MODE_SELECT_10,
      .usage = { 0, PF },
      .length = { 7, 2 },
      .access = ACCESS_WRITE,
      .measure = measure_mode_select,
      .run = run_mode_select },
    { .name = "MODE SENSE(10)",
      .opcode = OP_MODE_SENSE_10,
      .usage = { 0, LLBAA | DBD, ANY_2 },
      .length = { 7, 2 },
      .access = ACCESS_READ,
      .report = report_mode_data },
};

const struct command_set mode_commands = { .types = types, .count = COUNT_OF(types) };
