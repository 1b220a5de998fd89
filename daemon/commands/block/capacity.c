/* What a host asks about the disk as a whole: its capacity, its limits, its defects, and whether
 * it spins. */
#include "daemon/commands/block/blocks.h"

#define VPD_BODY_LEN 60
#define OPTIMAL_TRANSFER_BYTES (1 * MIB)
#define PMI 0x01
#define WSNZ 0x01
#define DEFECT_REQUEST 0x1f

enum {
    IMMED = 0x01,
    NO_FLUSH = 0x04,
    START = 0x01,
    PREVENT = 0x01,
};

static struct scsi_result report_capacity_10(struct command *command, struct builder *data)
{
    const struct device_info *info = &command->device->info;

    if (!(command->cdb[8] & PMI) && get_be32(command->cdb + 2) != 0)
        return scsi_bad_cdb(2, NO_BIT);
    builder_be(data, 4, min_u64(info->blocks - 1, UINT32_MAX));
    builder_be(data, 4, info->block_len);
    return scsi_good();
}

static struct scsi_result report_capacity_16(struct command *command, struct builder *data)
{
    enum {
        LBPME = 0x80,
        LBPRZ = 0x40
    };
    const struct device_info *info = &command->device->info;

    if (!(command->cdb[14] & PMI) && get_be64(command->cdb + 2) != 0)
        return scsi_bad_cdb(2, NO_BIT);
    builder_be(data, 8, info->blocks - 1);
    builder_be(data, 4, info->block_len);
    builder_zeros(data, 1);
    /* Clients disagree on whether GET LBA STATUS rounds to physical blocks, so a thin disk gives
     * their size only as the granularities of VPD page B0h. */
    builder_be(data, 1, info->thin ? 0 : info->physical_exponent);
    builder_be(data, 1, info->thin ? LBPME | (info->holes_read_zero ? LBPRZ : 0U) : 0);
    builder_zeros(data, 17);
    return scsi_good();
}

void vpd_block_limits(const struct command *command, struct builder *page)
{
    const struct device_info *info = command->unit->lun->disk;
    size_t start = page->len;

    /* Zeros state no limit, which is all that can be said of a disk that was never open. */
    builder_be(page, 1, write_same_needs_count(info) ? WSNZ : 0);
    if (info->block_len > 0) {
        builder_be(page, 1, compare_and_write_max_blocks(info->block_len));
        builder_be(page, 2, 1U << info->physical_exponent);
        builder_be(page, 4, transfer_max_blocks(info->block_len));
        builder_be(page, 4, OPTIMAL_TRANSFER_BYTES / info->block_len);
        builder_be(page, 4, XOR_MAX_BYTES / info->block_len);
        builder_be(page, 4, info->thin ? UNMAP_MAX_BLOCKS : 0);
        builder_be(page, 4, info->thin ? UNMAP_MAX_RANGES : 0);
        builder_be(page, 4, info->thin ? info->unmap_granularity_blocks : 0);
        builder_zeros(page, 4);
        builder_be(page, 8, WRITE_SAME_MAX_BLOCKS);
    }
    builder_pad(page, start, VPD_BODY_LEN);
}

/* Neither the rotation rate nor the form factor is known. */
void vpd_block_characteristics(const struct command *command, struct builder *page)
{
    (void)command;
    builder_zeros(page, VPD_BODY_LEN);
}

void vpd_provisioning(const struct command *command, struct builder *page)
{
    enum {
        LBPU = 0x80,
        LBPWS = 0x40,
        LBPWS10 = 0x20,
        LBPRZ = 0x04,
        THIN = 0x02
    };
    const struct device_info *info = command->unit->lun->disk;

    builder_zeros(page, 1);
    builder_be(page, 1,
               info->thin ? LBPU | LBPWS | LBPWS10 | (info->holes_read_zero ? LBPRZ : 0U) : 0);
    builder_be(page, 1, info->thin ? THIN : 0);
    builder_zeros(page, 1);
}

/* The lists are empty, in whichever format was asked for. */
static struct scsi_result report_defect_data(struct command *command, struct builder *data)
{
    const uint8_t *cdb = command->cdb;
    bool is_long = command->type->cdb_len == 12;

    builder_be(data, 2, cdb[is_long ? 1 : 2]);
    builder_zeros(data, is_long ? 6 : 2);
    return scsi_good();
}

/* Other hosts may be using the disk, so a stop only flushes it. */
static void run_start_stop(struct command *command)
{
    if (command->cdb[4] & (START | NO_FLUSH))
        command_finish(command, scsi_good());
    else
        disk_flush(command);
}

/* The medium cannot be removed in any case. */
static void run_prevent_allow(struct command *command)
{
    command_finish(command, scsi_good());
}

static const struct command_type types[] = {
    { .name = "READ CAPACITY(10)",
      .opcode = OP_READ_CAPACITY_10,
      .usage = { 0, 0, ANY_4, 0, 0, PMI },
      .access = ACCESS_STATUS,
      .needs_disk = true,
      .report = report_capacity_10 },
    { .name = "READ CAPACITY(16)",
      WITH_ACTION(OP_SERVICE_ACTION_IN_16, SA_READ_CAPACITY_16),
      .usage = { 0, 0, ANY_8, [14] = PMI },
      .length = { 10, 4 },
      .access = ACCESS_STATUS,
      .needs_disk = true,
      .report = report_capacity_16 },
    { .name = "READ DEFECT DATA(10)",
      .opcode = OP_READ_DEFECT_DATA_10,
      .usage = { [2] = DEFECT_REQUEST },
      .length = { 7, 2 },
      READS_DISK,
      .report = report_defect_data },
    { .name = "READ DEFECT DATA(12)",
      .opcode = OP_READ_DEFECT_DATA_12,
      .usage = { 0, DEFECT_REQUEST, ANY_4 },
      .length = { 6, 4 },
      READS_DISK,
      .report = report_defect_data },
    { .name = "START STOP UNIT",
      .opcode = OP_START_STOP_UNIT,
      .usage = { 0, IMMED, 0, 0, NO_FLUSH | START },
      .access = ACCESS_STATUS,
      .needs_disk = true,
      .run = run_start_stop },
    { .name = "PREVENT ALLOW MEDIUM REMOVAL",
      .opcode = OP_PREVENT_ALLOW,
      .usage = { [4] = PREVENT },
      .access = ACCESS_STATUS,
      .needs_disk = true,
      .run = run_prevent_allow },
};

const struct command_set capacity_commands = { .types = types, .count = COUNT_OF(types) };
