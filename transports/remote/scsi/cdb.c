#include "transports/remote/scsi/cdb.h"

#include "transports/scsi/extended_copy.h"

#include <string.h>

#define UNMAP_BIT 0x08
#define UNMAP_LIST_LEN 24
#define LBA_STATUS_MAX_RUNS 256

/* For writing zeros. Never written to. */
static uint8_t zeros[MIB];

/* These only ask, so they may run late or twice. */
static const uint8_t inquiries[] = {
    OP_TEST_UNIT_READY,  OP_INQUIRY, OP_MODE_SENSE_6, OP_MODE_SENSE_10,
    OP_READ_CAPACITY_10, OP_PR_IN,   OP_REPORT_LUNS,  OP_MAINTENANCE_IN,
};

size_t command_scratch_bytes(const struct io *io, const struct unit_facts *facts)
{
    switch (io->part.op) {
    case IO_ZERO:
    case IO_UNMAP:
        return facts->info.block_len;
    case IO_MAP:
        return 8 + 16 * min_u64(io->map.capacity, LBA_STATUS_MAX_RUNS);
    case IO_COPY:
        return LIST_SEGMENTS_AT + SEGMENT_MAX_LEN;
    default:
        return 0;
    }
}

uint8_t cdb_len_of(uint8_t opcode)
{
    static const uint8_t by_group[8] = { 6, 10, 10, 16, 16, 12, 16, 16 };
    return by_group[opcode >> 5];
}

static void begin(struct link_command *command, uint8_t opcode, uint8_t flags)
{
    memset(command->cdb, 0, sizeof(command->cdb));
    command->cdb[0] = opcode;
    command->cdb[1] = flags;
    command->cdb_len = cdb_len_of(opcode);
    command->len_bytes = 0;
    command->sends_data = command->changes = command->unrepeatable = false;
}

static void put_range(struct link_command *command, const struct io *io)
{
    bool is_short = command->cdb_len == 10;
    put_be(command->cdb + 2, is_short ? 4 : 8, io->part.lba);
    put_be(command->cdb + (is_short ? 7 : 10), is_short ? 2 : 4, io->part.blocks);
}

static void attach(struct link_command *command, uint8_t *data, uint64_t len, bool sends)
{
    command->data = data;
    command->len_bytes = (uint32_t)len;
    command->sends_data = command->changes = sends;
}

static void limit_part(struct io *io, uint64_t blocks)
{
    if (blocks > 0)
        io->part.blocks = min_u64(io->part.blocks, blocks);
}

/* Any request but IO_READ and IO_XOR_WRITE becomes a WRITE of @data. */
static void build_transfer(struct link_command *command, struct io *io,
                           const struct unit_facts *facts, const struct refusals *refusals,
                           uint8_t *data)
{
    bool reads = io->part.op == IO_READ;
    bool fua = io->fua && data != zeros && facts->has_fua && !refusals->refused[FEATURE_FUA];
    uint8_t flags = fua ? CDB_FUA_BIT : 0;
    limit_part(io, facts->info.max_transfer_blocks);
    limit_part(io, refusals->max_blocks[LIMIT_TRANSFER]);
    bool fits_short = io->part.lba + io->part.blocks <= UINT64_C(1) << 32;
    if (io->part.op == IO_XOR_WRITE)
        begin(command, OP_XPWRITE_10, flags);
    else if (fits_short && (facts->short_cdbs || refusals->refused[FEATURE_LONG_CDB]))
        begin(command, reads ? OP_READ_10 : OP_WRITE_10, flags);
    else
        begin(command, reads ? OP_READ_16 : OP_WRITE_16, flags);
    put_range(command, io);
    attach(command, data, io->part.blocks * facts->info.block_len, !reads);
    command->unrepeatable = io->part.op == IO_XOR_WRITE;
}

static void build_written_zeros(struct link_command *command, struct io *io,
                                const struct unit_facts *facts, const struct refusals *refusals)
{
    limit_part(io, sizeof(zeros) / facts->info.block_len);
    build_transfer(command, io, facts, refusals, zeros);
}

/* Cuts the part to whole unmap granules and returns true, or to what lies before the first one and
 * returns false. Some arrays answer GOOD for a piece of a granule, and leave its data there. */
static bool cut_to_granules(struct io *io, const struct unit_facts *facts)
{
    uint64_t granule = facts->info.unmap_granularity_blocks;
    uint64_t into = (io->part.lba + granule - facts->unmap_alignment % granule) % granule;
    if (into > 0 || io->part.blocks < granule) {
        limit_part(io, granule - into);
        return false;
    }
    io->part.blocks = round_down(io->part.blocks, granule);
    return true;
}

static void build_write_same(struct link_command *command, const struct io *io,
                             const struct unit_facts *facts, bool unmaps, uint8_t *block)
{
    memset(block, 0, facts->info.block_len);
    begin(command, OP_WRITE_SAME_16, unmaps ? UNMAP_BIT : 0);
    put_range(command, io);
    attach(command, block, facts->info.block_len, true);
}

static void build_zero(struct link_command *command, struct io *io, const struct unit_facts *facts,
                       const struct refusals *refusals, uint8_t *block)
{
    bool unmaps =
        !io->keep_mapped && facts->info.holes_read_zero && facts->has_unmapping_write_same;
    limit_part(io, facts->info.max_zero_blocks);
    limit_part(io, refusals->max_blocks[LIMIT_WRITE_SAME]);
    if (facts->info.max_zero_blocks == 0 || refusals->refused[FEATURE_WRITE_SAME] ||
        (unmaps && !cut_to_granules(io, facts)))
        build_written_zeros(command, io, facts, refusals);
    else
        build_write_same(command, io, facts, unmaps, block);
}

static bool build_unmap(struct link_command *command, struct io *io, const struct unit_facts *facts,
                        const struct refusals *refusals, uint8_t *list)
{
    bool by_list = facts->has_unmap && !refusals->refused[FEATURE_UNMAP];
    if (!by_list && (!facts->has_unmapping_write_same || refusals->refused[FEATURE_WRITE_SAME]))
        return false;
    limit_part(io, by_list ? facts->info.max_unmap_blocks : facts->info.max_zero_blocks);
    limit_part(io, refusals->max_blocks[by_list ? LIMIT_UNMAP : LIMIT_WRITE_SAME]);
    if (facts->info.holes_read_zero && !cut_to_granules(io, facts)) {
        build_written_zeros(command, io, facts, refusals);
    } else if (!by_list) {
        build_write_same(command, io, facts, true, list);
    } else {
        begin(command, OP_UNMAP, 0);
        put_be(command->cdb + 7, 2, UNMAP_LIST_LEN);
        put_be(list, 2, UNMAP_LIST_LEN - 2);
        put_be(list + 2, 2, UNMAP_LIST_LEN - 8);
        put_be(list + 8, 8, io->part.lba);
        put_be(list + 16, 4, io->part.blocks);
        attach(command, list, UNMAP_LIST_LEN, true);
    }
    return true;
}

static void build_map(struct link_command *command, const struct io *io, uint8_t *room, size_t len)
{
    begin(command, OP_SERVICE_ACTION_IN_16, SA_GET_LBA_STATUS);
    put_be(command->cdb + 2, 8, io->part.lba);
    put_be(command->cdb + 10, 4, len);
    attach(command, room, len, false);
}

const struct designator *copy_designator(const struct device_info *info)
{
    const struct designator *first = &info->identity.designators[0];
    bool fits = info->identity.designator_count > 0 && first->type == DESIGNATOR_NAA &&
                first->len <= CSCD_DESIGNATOR_MAX_LEN;
    return fits ? first : NULL;
}

/* EXTENDED COPY (LID1) with one segment, which is all that some arrays take. An array that needs
 * list identifiers refuses a second copy under ours, and that part is then copied by hand. */
static void build_copy(struct link_command *command, const struct io *io,
                       const struct unit_facts *facts, uint8_t *room)
{
    const struct device_info *from = &io->source.device->info, *to = &facts->info;
    /* The list fits, so the builder never allocates. */
    struct builder list = { .data = room, .capacity = command_scratch_bytes(io, facts) };
    struct encoded_cscd cscds[2] = { 0 };
    designator_put_cscd(cscds[0].bytes, copy_designator(from), from->block_len);
    designator_put_cscd(cscds[1].bytes, copy_designator(to), to->block_len);
    extended_copy_begin(&list, facts->copies_without_list_id, 0, 0, cscds);
    extended_copy_add(&list, SEGMENT_BLOCKS, io->part.source_lba, io->part.lba,
                      (uint32_t)io->part.blocks);
    begin(command, OP_COPY_OUT, SA_XCOPY_LID1);
    put_be(command->cdb + 10, 4, list.len);
    attach(command, room, list.len, true);
}

static void build_given(struct link_command *command, const struct io *io)
{
    memcpy(command->cdb, io->command.cdb, sizeof(command->cdb));
    command->cdb_len = (uint8_t)min_u64(io->command.cdb_len, sizeof(command->cdb));
    attach(command, io->data, io->command.len_bytes, io->command.sends_data);
    command->changes = !memchr(inquiries, command->cdb[0], sizeof(inquiries));
    command->unrepeatable = command->changes;
}

void command_build_flush(struct link_command *command, const struct refusals *refusals)
{
    bool is_long = refusals->refused[FEATURE_FLUSH_10] && !refusals->refused[FEATURE_FLUSH];
    begin(command, is_long ? OP_SYNC_CACHE_16 : OP_SYNC_CACHE_10, 0);
}

/* What a late copy writes depends on its source too. */
static struct write_range write_range_of(const struct io *io, uint64_t block_len)
{
    if (io->part.op == IO_COMMAND || io->part.op == IO_COPY)
        return (struct write_range){ 0, UINT64_MAX };
    return (struct write_range){ io->part.lba * block_len,
                                 (io->part.lba + io->part.blocks) * block_len };
}

bool command_build(struct link_command *command, struct io *io, const struct unit_facts *facts,
                   const struct refusals *refusals, uint8_t *scratch)
{
    bool possible = true;
    switch (io->part.op) {
    case IO_READ:
    case IO_WRITE:
    case IO_XOR_WRITE:
        possible = io->part.op != IO_XOR_WRITE || !refusals->refused[FEATURE_XPWRITE];
        build_transfer(command, io, facts, refusals, io->part.data);
        break;
    case IO_ZERO:
        build_zero(command, io, facts, refusals, scratch);
        break;
    case IO_UNMAP:
        possible = build_unmap(command, io, facts, refusals, scratch);
        break;
    case IO_FLUSH:
        command_build_flush(command, refusals);
        break;
    case IO_MAP:
        possible = facts->info.thin && !refusals->refused[FEATURE_LBA_STATUS];
        build_map(command, io, scratch, command_scratch_bytes(io, facts));
        break;
    case IO_COPY:
        possible = facts->max_copy_blocks > 0 && !refusals->refused[FEATURE_COPY] &&
                   copy_designator(&facts->info);
        limit_part(io, facts->max_copy_blocks);
        if (possible)
            build_copy(command, io, facts, scratch);
        break;
    case IO_COMMAND:
        build_given(command, io);
        break;
    }
    command->lun = facts->lun;
    command->range = write_range_of(io, facts->info.block_len);
    return possible;
}
