#include "daemon/cli/via/wire.h"

#include <errno.h>
#include <string.h>

#define IP_PROTOCOL_TCP 6
/* Commands are sized to take about a second. A manager that has died is noticed much sooner. */
#define COPY_TIMEOUT_MS 300000

enum iscsi_format {
    FORMAT_NAME,
    FORMAT_IPV4,
    FORMAT_HOST,
    FORMAT_IPV6
};

int limits_parse(struct view parameters, struct copy_limits *out)
{
    struct view fixed;
    if (!view_take(&parameters, 44, &fixed))
        return -ENOTSUP;
    const uint8_t *at = fixed.data;
    size_t type_count = min_u64(at[43], parameters.len);
    uint64_t list_bytes = get_be32(at + 12);
    uint64_t room = list_bytes - min_u64(list_bytes, LIST_SEGMENTS_AT - LIST_HEADER_LEN);
    struct copy_limits limits = {
        .without_list_id = at[4] & 1,
        .segments = (unsigned)min_u64(get_be16(at + 10), room / SEGMENT_MAX_LEN),
        .concurrent = (unsigned)max_u64(at[4] & 1 ? get_be16(at + 34) : at[36], 1),
        .segment_bytes = get_be32(at + 16) ? get_be32(at + 16) : UINT32_MAX,
        .has_aliases = memchr(parameters.data, CSCD_ALIAS, type_count) != NULL,
        .has_byte_segments = memchr(parameters.data, SEGMENT_BYTES, type_count) != NULL,
    };
    if (get_be16(at + 8) < 2 || limits.segments == 0 ||
        !memchr(parameters.data, SEGMENT_BLOCKS, type_count))
        return -ENOTSUP;
    *out = limits;
    return 0;
}

static enum iscsi_format append_iscsi_designation(struct builder *list,
                                                  const struct locator *locator)
{
    const struct endpoint *hint = &locator->hint;
    size_t start = builder_bytes(list, locator->name, strlen(locator->name) + 1);
    if (hint->host[0])
        builder_bytes(list, hint->host, strlen(hint->host) + 1);
    builder_pad(list, start, 4);
    if (!locator_has_hint(locator))
        return FORMAT_NAME;

    enum iscsi_format format = FORMAT_HOST;
    if (!hint->host[0]) {
        format = hint->address.family == AF_INET ? FORMAT_IPV4 : FORMAT_IPV6;
        builder_bytes(list, hint->address.bytes, format == FORMAT_IPV4 ? 4 : 16);
    }
    builder_be(list, 4, hint->address.port);
    builder_be(list, 4, IP_PROTOCOL_TCP);
    return format;
}

void alias_append(struct builder *list, uint64_t alias, const struct locator *locator)
{
    if (list->len == 0)
        builder_zeros(list, 8);
    size_t entry = builder_be(list, 8, alias);
    builder_be(list, 1, locator->kind == LOCATE_FC ? PROTOCOL_FC : PROTOCOL_ISCSI);
    builder_zeros(list, 7);
    if (locator->kind == LOCATE_FC)
        builder_be(list, 8, locator->wwpn);
    else
        builder_set(list, entry + 11, 1, append_iscsi_designation(list, locator));
    builder_set_length(list, entry + 14, 2);
    builder_set_length(list, 0, 4);
}

struct encoded_cscd cscd_for_alias(uint64_t alias, uint64_t lun)
{
    struct encoded_cscd cscd = { { CSCD_ALIAS } };
    put_be(cscd.bytes + 4, 8, lun);
    put_be(cscd.bytes + 12, 8, alias);
    return cscd;
}

bool cscd_for_designator(const struct designator *designator, struct encoded_cscd *out)
{
    if (designator->len > CSCD_DESIGNATOR_MAX_LEN)
        return false;
    *out = (struct encoded_cscd){ 0 };
    designator_put_cscd(out->bytes, designator, 0);
    return true;
}

void cscd_set_block_len(struct encoded_cscd *cscd, uint32_t block_len)
{
    put_be(cscd->bytes + 29, 3, block_len);
}

static struct io io_sending(const struct builder *list, uint8_t opcode, uint8_t action,
                            uint8_t cdb_len)
{
    struct io io = { .op = IO_COMMAND,
                     .data = list->data,
                     .command = { .cdb = { opcode, action },
                                  .cdb_len = cdb_len,
                                  .sends_data = true,
                                  .len_bytes = (uint32_t)list->len } };
    put_be(io.command.cdb + cdb_len - 6, 4, list->len);
    return io;
}

struct io io_extended_copy(const struct builder *list)
{
    struct io io = io_sending(list, OP_COPY_OUT, SA_XCOPY_LID1, 16);
    io.command.timeout_ms = COPY_TIMEOUT_MS;
    return io;
}

struct io io_change_aliases(const struct builder *list)
{
    return io_sending(list, OP_MAINTENANCE_OUT, SA_ALIASES, 12);
}

struct io io_operating_parameters(uint8_t data[OPERATING_PARAMETERS_LEN])
{
    struct io io = { .op = IO_COMMAND,
                     .command = { .cdb = { OP_COPY_IN, SA_OPERATING_PARAMETERS },
                                  .cdb_len = 16,
                                  .len_bytes = OPERATING_PARAMETERS_LEN } };
    io.data = data;
    put_be(io.command.cdb + 10, 4, OPERATING_PARAMETERS_LEN);
    return io;
}

static enum reply_origin culprit(const struct scsi_result *result)
{
    if (result->origin != ORIGIN_NONE)
        return result->origin;
    size_t byte = result->field.byte;
    if (result->field.area != FIELD_IN_LIST || byte < LIST_HEADER_LEN || byte >= LIST_SEGMENTS_AT)
        return ORIGIN_NONE;
    return byte < LIST_HEADER_LEN + CSCD_LEN ? ORIGIN_SOURCE : ORIGIN_DESTINATION;
}

struct errmsg explain_result(const struct scsi_result *result, const char *manager,
                             const char *source, const char *destination)
{
    struct errmsg errmsg;
    enum reply_origin origin = culprit(result);
    const char *role = origin == ORIGIN_SOURCE ? "source" : "destination";
    const char *disk = origin == ORIGIN_SOURCE ? source : destination;
    if (origin == ORIGIN_NONE) {
        errmsg_set(&errmsg, 0, "%s did not copy: %s", manager, scsi_describe(result).text);
    } else if (result->origin != ORIGIN_NONE) {
        struct scsi_result answer = reply_decode(&result->forwarded);
        errmsg_set(&errmsg, 0, "the %s %s answered: %s", role, disk, scsi_describe(&answer).text);
    } else if (result->code == ASC_COPY_TARGET_NOT_REACHABLE) {
        errmsg_set(&errmsg, 0,
                   "%s cannot reach the %s %s, or does not let this host use it (0A/0D/02); its "
                   "log says which",
                   manager, role, disk);
    } else {
        errmsg_set(&errmsg, 0, "the %s %s: %s", role, disk, scsi_describe(result).text);
    }
    return errmsg;
}
