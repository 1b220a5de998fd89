#include "transports/remote/scsi/cdb.h"

#include <string.h>

#define FUA_BIT 0x08
#define UNMAP_BIT 0x08
#define UNMAP_LIST_LEN 24
#define LBA_STATUS_MAX_RUNS 256
#define COPY_HEADER_LEN 16
#define COPY_CSCD_LEN ((size_t)32)
#define COPY_SEGMENT_LEN 28
#define COPY_LIST_LEN (COPY_HEADER_LEN + 2 * COPY_CSCD_LEN + COPY_SEGMENT_LEN)
#define MARK_SPACING (8 * KIB)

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
        return COPY_LIST_LEN;
    default:
        return 0;
    }
}

static void begin(struct link_command *exchange, uint8_t opcode, uint8_t cdb_len, uint8_t flags)
{
    memset(exchange->cdb, 0, sizeof(exchange->cdb));
    exchange->cdb[0] = opcode;
    exchange->cdb[1] = flags;
    exchange->cdb_len = cdb_len;
    exchange->len_bytes = 0;
    exchange->sends_data = exchange->changes = exchange->unrepeatable = false;
}

static void put_range(struct link_command *exchange, const struct io *io)
{
    bool is_short = exchange->cdb_len == 10;
    put_be(exchange->cdb + 2, is_short ? 4 : 8, io->part.lba);
    put_be(exchange->cdb + (is_short ? 7 : 10), is_short ? 2 : 4, io->part.blocks);
}

static void attach(struct link_command *exchange, uint8_t *data, uint64_t len, bool sends)
{
    exchange->data = data;
    exchange->len_bytes = (uint32_t)len;
    exchange->sends_data = exchange->changes = sends;
}

static void build_transfer(struct link_command *exchange, const struct io *io,
                           const struct unit_facts *facts)
{
    bool reads = io->part.op == IO_READ;
    uint8_t flags = io->fua && facts->has_fua ? FUA_BIT : 0;
    if (io->part.op == IO_XOR_WRITE)
        begin(exchange, OP_XPWRITE_10, 10, flags);
    else if (facts->short_cdbs)
        begin(exchange, reads ? OP_READ_10 : OP_WRITE_10, 10, flags);
    else
        begin(exchange, reads ? OP_READ_16 : OP_WRITE_16, 16, flags);
    put_range(exchange, io);
    attach(exchange, io->part.data, io->part.blocks * facts->info.block_len, !reads);
    exchange->unrepeatable = io->part.op == IO_XOR_WRITE;
}

static void build_write_same(struct link_command *exchange, const struct io *io,
                             const struct unit_facts *facts, uint8_t *block)
{
    bool unmaps = io->part.op == IO_UNMAP || (!io->keep_mapped && facts->info.holes_read_zero &&
                                              facts->has_unmapping_write_same);
    begin(exchange, OP_WRITE_SAME_16, 16, unmaps ? UNMAP_BIT : 0);
    put_range(exchange, io);
    attach(exchange, block, facts->info.block_len, true);
}

static void build_unmap(struct link_command *exchange, const struct io *io, uint8_t *list)
{
    begin(exchange, OP_UNMAP, 10, 0);
    put_be(exchange->cdb + 7, 2, UNMAP_LIST_LEN);
    put_be(list, 2, UNMAP_LIST_LEN - 2);
    put_be(list + 2, 2, UNMAP_LIST_LEN - 8);
    put_be(list + 8, 8, io->part.lba);
    put_be(list + 16, 4, io->part.blocks);
    attach(exchange, list, UNMAP_LIST_LEN, true);
}

static void build_map(struct link_command *exchange, const struct io *io, uint8_t *room, size_t len)
{
    begin(exchange, OP_SERVICE_ACTION_IN_16, 16, SA_GET_LBA_STATUS);
    put_be(exchange->cdb + 2, 8, io->part.lba);
    put_be(exchange->cdb + 10, 4, len);
    attach(exchange, room, len, false);
}

const struct designator *copy_designator(const struct device_info *info)
{
    const struct designator *first = &info->identity.designators[0];
    bool fits = info->identity.designator_count > 0 && first->type == DESIGNATOR_NAA &&
                first->len <= CSCD_DESIGNATOR_MAX_LEN;
    return fits ? first : NULL;
}

static void put_cscd(uint8_t *cscd, const struct device_info *info)
{
    designator_put_cscd(cscd, copy_designator(info), info->block_len);
}

/* EXTENDED COPY (LID1) with one segment, which is all that some arrays take. An array that needs
 * list identifiers refuses a second copy under ours, and that part is then copied by hand. */
static void build_copy(struct link_command *exchange, const struct io *io,
                       const struct unit_facts *facts, uint8_t *list)
{
    begin(exchange, OP_COPY_OUT, 16, SA_XCOPY_LID1);
    put_be(exchange->cdb + 10, 4, COPY_LIST_LEN);

    list[1] = facts->copies_without_list_id ? 0x18 : 0x10;
    put_be(list + 2, 2, 2 * COPY_CSCD_LEN);
    put_be(list + 8, 4, COPY_SEGMENT_LEN);
    put_cscd(list + COPY_HEADER_LEN, &io->source.device->info);
    put_cscd(list + COPY_HEADER_LEN + COPY_CSCD_LEN, &facts->info);

    uint8_t *segment = list + COPY_HEADER_LEN + 2 * COPY_CSCD_LEN;
    segment[0] = 0x02;
    put_be(segment + 2, 2, COPY_SEGMENT_LEN - 4);
    put_be(segment + 6, 2, 1);
    put_be(segment + 10, 2, io->part.blocks);
    put_be(segment + 12, 8, io->part.source_lba);
    put_be(segment + 20, 8, io->part.lba);
    attach(exchange, list, COPY_LIST_LEN, true);
}

static void build_given(struct link_command *exchange, const struct io *io)
{
    memcpy(exchange->cdb, io->command.cdb, sizeof(exchange->cdb));
    exchange->cdb_len = (uint8_t)min_u64(io->command.cdb_len, sizeof(exchange->cdb));
    attach(exchange, io->data, io->command.len_bytes, io->command.sends_data);
    exchange->changes = !memchr(inquiries, exchange->cdb[0], sizeof(inquiries));
    exchange->unrepeatable = exchange->changes;
}

void command_build_flush(struct link_command *exchange)
{
    begin(exchange, OP_SYNC_CACHE_10, 10, 0);
}

/* What a late copy writes depends on its source too. */
static struct reach reach_of(const struct io *io, uint64_t block_len)
{
    if (io->part.op == IO_COMMAND || io->part.op == IO_COPY)
        return (struct reach){ 0, UINT64_MAX };
    return (struct reach){ io->part.lba * block_len, (io->part.lba + io->part.blocks) * block_len };
}

void command_build(struct link_command *exchange, const struct io *io,
                   const struct unit_facts *facts, uint8_t *scratch)
{
    exchange->reach = reach_of(io, facts->info.block_len);
    switch (io->part.op) {
    case IO_READ:
    case IO_WRITE:
    case IO_XOR_WRITE:
        build_transfer(exchange, io, facts);
        break;
    case IO_ZERO:
        build_write_same(exchange, io, facts, scratch);
        break;
    case IO_UNMAP:
        if (facts->has_unmap)
            build_unmap(exchange, io, scratch);
        else
            build_write_same(exchange, io, facts, scratch);
        break;
    case IO_FLUSH:
        command_build_flush(exchange);
        break;
    case IO_MAP:
        build_map(exchange, io, scratch, command_scratch_bytes(io, facts));
        break;
    case IO_COPY:
        build_copy(exchange, io, facts, scratch);
        break;
    case IO_COMMAND:
        build_given(exchange, io);
        break;
    }
}

void marks_place(uint8_t *data, size_t len, uint64_t mark)
{
    if (len < sizeof(mark))
        return;
    for (size_t at = 0; at + sizeof(mark) <= len; at += MARK_SPACING)
        memcpy(data + at, &mark, sizeof(mark));
    memcpy(data + len - sizeof(mark), &mark, sizeof(mark));
}

bool marks_survive(const uint8_t *data, size_t len, size_t filled_len, uint64_t mark)
{
    if (len < sizeof(mark))
        return false;
    for (size_t at = 0; at + sizeof(mark) <= filled_len; at += MARK_SPACING)
        if (memcmp(data + at, &mark, sizeof(mark)) == 0)
            return true;
    return filled_len == len && memcmp(data + len - sizeof(mark), &mark, sizeof(mark)) == 0;
}
