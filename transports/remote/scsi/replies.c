/* Layouts: SPC-4 for INQUIRY, its pages and the copy parameters; SBC-3 for the rest. */
#include "transports/remote/scsi/replies.h"

#include <string.h>

#define MIN_BLOCK_LEN 512
#define UNSTATED_TRANSFER_BYTES MIB
/* Bounds on the work in one command, so that it ends well within its deadline. */
#define MAX_WRITTEN_ZERO_BYTES (64 * MIB)
#define MAX_UNMAP_BYTES GIB
#define MAX_COPY_BYTES (64 * MIB)
#define UNMAP_ALIGNMENT_VALID 0x80000000
#define BLOCKS_PAST_EMPTY_RUN 2048

bool parse_inquiry(struct view reply, struct unit_facts *facts)
{
    if (reply.len < 8)
        return false;
    facts->present = reply.data[0] >> 5 == 0 && (reply.data[0] & 0x1f) != TYPE_UNKNOWN;
    facts->info.type = facts->present ? reply.data[0] & 0x1f : TYPE_UNKNOWN;
    facts->has_copy_manager = (reply.data[5] & 0x08) != 0;
    return true;
}

static bool holds(struct view list, uint8_t code)
{
    return memchr(list.data, code, list.len) != NULL;
}

bool parse_vpd_pages(struct view reply, struct unit_facts *facts)
{
    struct view codes;
    if (!vpd_page_body(reply, 0x00, &codes))
        return false;
    facts->has_vpd_serial = holds(codes, 0x80);
    facts->has_vpd_limits = holds(codes, 0xb0);
    facts->has_vpd_provisioning = holds(codes, 0xb2);
    return true;
}

bool parse_vpd_serial(struct view reply, struct unit_facts *facts)
{
    struct view serial;
    if (!vpd_page_body(reply, 0x80, &serial))
        return false;
    /* It is aligned to the right. */
    char *out = facts->info.identity.serial;
    size_t len = min_u64(serial.len, SERIAL_SIZE - 1);
    for (size_t i = serial.len - len; i < serial.len; i++)
        if (serial.data[i] != '\0')
            *out++ = (char)serial.data[i];
    *out = '\0';
    return true;
}

static void keep_designator(struct identity *identity, const struct designator *designator)
{
    if (designator_is_vendor_specific(designator) &&
        identity->vendor_specific_count < COUNT_OF(identity->vendor_specific))
        identity->vendor_specific[identity->vendor_specific_count++] = *designator;

    size_t at = 0;
    while (at < identity->designator_count &&
           designator_rank(&identity->designators[at]) >= designator_rank(designator))
        at++;
    if (designator_rank(designator) == 0 || at == IDENTITY_MAX_DESIGNATORS)
        return;
    identity->designator_count = min_u64(identity->designator_count + 1, IDENTITY_MAX_DESIGNATORS);
    for (size_t i = identity->designator_count - 1; i > at; i--)
        identity->designators[i] = identity->designators[i - 1];
    identity->designators[at] = *designator;
}

bool parse_vpd_identification(struct view reply, struct unit_facts *facts)
{
    struct view rest;
    struct designator designator;
    if (!vpd_page_body(reply, 0x83, &rest))
        return false;
    while (rest.len > 0) {
        if (!designator_take(&rest, &designator))
            return false;
        keep_designator(&facts->info.identity, &designator);
    }
    return true;
}

static bool take_capacity(struct device_info *info, uint64_t last_lba, uint32_t block_len)
{
    if (block_len < MIN_BLOCK_LEN || block_len > DEVICE_MAX_BLOCK_LEN || block_len % 4 != 0 ||
        last_lba >= DEVICE_MAX_BYTES / block_len)
        return false;
    info->block_len = block_len;
    info->blocks = last_lba + 1;
    return true;
}

bool parse_capacity_16(struct view reply, struct unit_facts *facts)
{
    if (reply.len < 16 ||
        !take_capacity(&facts->info, get_be64(reply.data), get_be32(reply.data + 8)))
        return false;
    facts->info.physical_exponent = reply.data[13] & 0x0f;
    facts->info.thin = (reply.data[14] & 0x80) != 0;
    facts->info.holes_read_zero = facts->info.thin && (reply.data[14] & 0x40) != 0;
    return true;
}

bool parse_capacity_10(struct view reply, struct unit_facts *facts)
{
    facts->short_cdbs = true;
    /* All ones stands for "more than this command can say". */
    return reply.len >= 8 && get_be32(reply.data) != UINT32_MAX &&
           take_capacity(&facts->info, get_be32(reply.data), get_be32(reply.data + 4));
}

/* The page has grown with each standard. @at counts from the start of its header. */
static uint64_t optional_field(struct view body, size_t at, size_t width)
{
    struct view field;
    return view_slice(body, at - 4, width, &field) ? get_be(field.data, width) : 0;
}

bool parse_vpd_limits(struct view reply, struct unit_facts *facts)
{
    struct view body;
    if (!vpd_page_body(reply, 0xb0, &body))
        return false;
    facts->stated_blocks.transfer = (uint32_t)optional_field(body, 8, 4);
    facts->stated_blocks.xor_transfer = (uint32_t)optional_field(body, 16, 4);
    facts->stated_blocks.unmap = (uint32_t)optional_field(body, 20, 4);
    facts->info.unmap_granularity_blocks = (uint32_t)optional_field(body, 28, 4);
    uint64_t alignment = optional_field(body, 32, 4);
    facts->unmap_alignment = alignment & UNMAP_ALIGNMENT_VALID ? alignment & INT32_MAX : 0;
    facts->stated_blocks.write_same = optional_field(body, 36, 8);
    return true;
}

bool parse_vpd_provisioning(struct view reply, struct unit_facts *facts)
{
    struct view body;
    if (!vpd_page_body(reply, 0xb2, &body) || body.len < 2)
        return false;
    facts->has_unmap = (body.data[1] & 0x80) != 0;
    facts->has_unmapping_write_same = (body.data[1] & 0x40) != 0;
    return true;
}

bool parse_mode_header(struct view reply, struct unit_facts *facts)
{
    if (reply.len < 4)
        return false;
    facts->info.read_only = (reply.data[2] & 0x80) != 0;
    facts->has_fua = (reply.data[2] & 0x10) != 0;
    return true;
}

bool parse_xor_write_support(struct view reply, struct unit_facts *facts)
{
    if (reply.len < 4)
        return false;
    /* Only the 10-byte form fits through libiscsi, so it must reach every block. */
    facts->info.can_xor_write = (reply.data[1] & 0x07) == 3 && reply.len > 4 &&
                                reply.data[4] == OP_XPWRITE_10 &&
                                facts->info.blocks <= UINT64_C(1) << 32;
    return true;
}

static uint32_t lower_limit(uint64_t ours, uint64_t stated)
{
    return (uint32_t)(stated ? min_u64(ours, stated) : ours);
}

bool parse_copy_parameters(struct view reply, struct unit_facts *facts)
{
    struct view types;
    uint32_t block_len = facts->info.block_len;
    if (block_len == 0 || reply.len < 44 || !view_slice(reply, 44, reply.data[43], &types))
        return false;
    if (!holds(types, 0x02) || !holds(types, 0xe4) || get_be16(reply.data + 8) < 2 ||
        get_be16(reply.data + 10) < 1)
        return true;
    uint32_t bytes = lower_limit(MAX_COPY_BYTES, get_be32(reply.data + 16));
    /* The field holds 65535, but a power of two keeps the parts of a long copy aligned. */
    facts->max_copy_blocks = (uint32_t)min_u64(bytes / block_len, 32768);
    facts->copies_without_list_id = (reply.data[4] & 0x01) != 0;
    return true;
}

void facts_conclude(struct unit_facts *facts, uint32_t link_max_bytes)
{
    struct device_info *info = &facts->info;
    if (info->type != TYPE_BLOCK || info->block_len == 0)
        return;

    uint64_t bytes = facts->stated_blocks.transfer
                         ? link_max_bytes
                         : min_u64(link_max_bytes, UNSTATED_TRANSFER_BYTES);
    info->max_transfer_blocks = lower_limit(
        min_u64(max_u64(bytes / info->block_len, 1), UINT16_MAX), facts->stated_blocks.transfer);
    if (info->can_xor_write)
        info->max_transfer_blocks =
            lower_limit(info->max_transfer_blocks, facts->stated_blocks.xor_transfer);

    facts->has_unmapping_write_same &= info->thin && !facts->hides_limits;
    bool zero_unmaps = facts->has_unmapping_write_same && info->holes_read_zero;
    uint64_t zero_bytes = zero_unmaps ? MAX_UNMAP_BYTES : MAX_WRITTEN_ZERO_BYTES;
    if (!facts->short_cdbs)
        info->max_zero_blocks =
            lower_limit(zero_bytes / info->block_len, facts->stated_blocks.write_same);

    facts->has_unmap &= info->thin && !facts->hides_limits;
    if (facts->has_unmap)
        info->max_unmap_blocks =
            lower_limit(MAX_UNMAP_BYTES / info->block_len, facts->stated_blocks.unmap);
    else if (facts->has_unmapping_write_same)
        info->max_unmap_blocks = info->max_zero_blocks;
    info->unmap_granularity_blocks = (uint32_t)max_u64(info->unmap_granularity_blocks, 1);
}

bool facts_still_hold(const struct unit_facts *before, const struct unit_facts *now)
{
    const struct device_info *a = &before->info, *b = &now->info;
    if (a->type != b->type || a->block_len != b->block_len || a->blocks != b->blocks ||
        identity_recognise(&a->identity, &b->identity).answer != DISKS_SAME)
        return false;
    return b->holes_read_zero || !a->holes_read_zero;
}

size_t parse_lba_status(struct view reply, uint64_t lba, uint64_t blocks, struct block_run *runs,
                        size_t capacity)
{
    struct view header, descriptor;
    size_t count = 0;
    uint64_t at = lba, end = lba + blocks;
    if (view_take(&reply, 8, &header))
        reply.len = min_u64(reply.len, max_u64(get_be32(header.data), 4) - 4);

    while (at < end && view_take(&reply, 16, &descriptor)) {
        uint64_t first = get_be64(descriptor.data);
        uint64_t len = get_be32(descriptor.data + 8);
        uint8_t status = descriptor.data[12] & 0x0f;
        /* tgt gives a hole's length modulo 2^32, which can be 0. A little further on it is not, so
         * only that little has to be read. */
        if (count == 0 && first == at && len == 0 && status == 1)
            blocks = min_u64(blocks, BLOCKS_PAST_EMPTY_RUN);
        if (first > at || at - first >= len)
            break;
        struct block_run run = { .blocks = min_u64(len - (at - first), end - at),
                                 .mapped = status != 1 && status != 2 };
        if (count > 0 && runs[count - 1].mapped == run.mapped)
            runs[count - 1].blocks += run.blocks;
        else if (count < capacity)
            runs[count++] = run;
        else
            break;
        at += run.blocks;
    }
    if (count == 0)
        runs[count++] = (struct block_run){ .blocks = blocks, .mapped = true };
    return count;
}
