#include "transports/scsi/result.h"

#include <string.h>

#define FIXED_LEN 18
#define HEADER_LEN 8

enum sense_format {
    FORMAT_FIXED = 0x70,
    FORMAT_DESCRIPTOR = 0x72,
    FORMAT_DEFERRED = 0x01,
    FIXED_VALID = 0x80,
};

enum sense_descriptor {
    SENSE_INFORMATION = 0x00,
    SENSE_COMMAND_SPECIFIC = 0x01,
    SENSE_KEY_SPECIFIC = 0x02,
    SENSE_STREAM = 0x04,
    SENSE_FORWARDED = 0x0c,
};

struct scsi_result scsi_good(void)
{
    return (struct scsi_result){ 0 };
}

struct scsi_result scsi_status_only(uint8_t status)
{
    return (struct scsi_result){ .status = status };
}

struct scsi_result scsi_check_condition(uint8_t key, uint16_t code)
{
    return (struct scsi_result){ .status = STATUS_CHECK_CONDITION, .key = key, .code = code };
}

struct scsi_result scsi_illegal_request(uint16_t code)
{
    return scsi_check_condition(KEY_ILLEGAL_REQUEST, code);
}

struct scsi_result scsi_bad_cdb(size_t byte, int bit)
{
    return scsi_with_field_pointer(scsi_illegal_request(ASC_INVALID_FIELD_IN_CDB), FIELD_IN_CDB,
                                   byte, bit);
}

struct scsi_result scsi_bad_parameter(size_t byte, int bit)
{
    return scsi_with_field_pointer(scsi_illegal_request(ASC_INVALID_FIELD_IN_LIST), FIELD_IN_LIST,
                                   byte, bit);
}

struct scsi_result scsi_with_field_pointer(struct scsi_result result, enum field_area area,
                                           size_t byte, int bit)
{
    if (byte <= UINT16_MAX) {
        result.field.area = area;
        result.field.byte = (uint16_t)byte;
        result.field.bit = bit;
    }
    return result;
}

static uint8_t stream_flags(const struct scsi_result *result)
{
    return (uint8_t)(result->filemark << 7 | result->end_of_medium << 6 |
                     result->wrong_length << 5);
}

static void read_stream_flags(struct scsi_result *result, uint8_t flags)
{
    result->filemark = flags & 0x80;
    result->end_of_medium = flags & 0x40;
    result->wrong_length = flags & 0x20;
}

static void put_field_pointer(uint8_t *at, const struct scsi_result *result)
{
    static const uint8_t locations[] = {
        [FIELD_IN_CDB] = 0xc0, [FIELD_IN_LIST] = 0x80, [FIELD_IN_SEGMENT] = 0xa0
    };
    if (result->field.area == FIELD_NONE)
        return;
    at[0] = locations[result->field.area];
    if (result->field.bit != NO_BIT)
        at[0] |= (uint8_t)(0x08 | (result->field.bit & 7));
    put_be(at + 1, 2, result->field.byte);
}

/* Under other keys these bytes hold a progress figure or a retry count. */
static void read_field_pointer(struct scsi_result *result, const uint8_t *at)
{
    if (!(at[0] & 0x80))
        return;
    if (result->key == KEY_ILLEGAL_REQUEST)
        result->field.area = at[0] & 0x40 ? FIELD_IN_CDB : FIELD_IN_LIST;
    else if (result->key == KEY_COPY_ABORTED)
        result->field.area = at[0] & 0x20 ? FIELD_IN_SEGMENT : FIELD_IN_LIST;
    else
        return;
    result->field.bit = at[0] & 0x08 ? at[0] & 7 : NO_BIT;
    result->field.byte = get_be16(at + 1);
}

/* Writes the status and as much of the sense as fits, and returns their length. */
static size_t put_forwarded(uint8_t *at, size_t room, const struct reply *reply)
{
    size_t len = min_u64(reply->sense_len, room - 1);
    at[0] = reply->status;
    memcpy(at + 1, reply->sense, len);
    return 1 + len;
}

static size_t encode_fixed(const struct scsi_result *result, uint8_t *sense)
{
    sense[0] = FORMAT_FIXED | result->deferred;
    sense[2] = stream_flags(result) | result->key;
    if (result->has_information && result->information <= UINT32_MAX) {
        sense[0] |= FIXED_VALID;
        put_be(sense + 3, 4, result->information);
    }
    put_be(sense + 8, 4, result->specific);
    put_be(sense + 12, 2, result->code);
    put_field_pointer(sense + 15, result);
    if (result->origin == ORIGIN_NONE)
        return FIXED_LEN;
    sense[result->origin == ORIGIN_SOURCE ? 8 : 9] = FIXED_LEN;
    return FIXED_LEN + put_forwarded(sense + FIXED_LEN, SENSE_MAX - FIXED_LEN, &result->forwarded);
}

static uint8_t *add_descriptor(uint8_t *sense, size_t *len, uint8_t type, size_t size)
{
    uint8_t *descriptor = sense + *len;
    descriptor[0] = type;
    descriptor[1] = (uint8_t)(size - 2);
    *len += size;
    return descriptor;
}

static void add_forwarded(uint8_t *sense, size_t *len, const struct scsi_result *result)
{
    size_t forwarded_len =
        put_forwarded(sense + *len + 3, SENSE_MAX - *len - 3, &result->forwarded);
    bool cut = forwarded_len - 1 < result->forwarded.sense_len;
    add_descriptor(sense, len, SENSE_FORWARDED, round_up(3 + forwarded_len, 4))[2] =
        (uint8_t)((cut ? 0x80 : 0) | result->origin);
}

static size_t encode_descriptors(const struct scsi_result *result, uint8_t *sense)
{
    size_t len = HEADER_LEN;
    sense[0] = FORMAT_DESCRIPTOR | result->deferred;
    sense[1] = result->key;
    put_be(sense + 2, 2, result->code);
    if (result->has_information) {
        uint8_t *descriptor = add_descriptor(sense, &len, SENSE_INFORMATION, 12);
        descriptor[2] = 0x80;
        put_be(descriptor + 4, 8, result->information);
    }
    if (result->specific || result->key == KEY_COPY_ABORTED)
        put_be(add_descriptor(sense, &len, SENSE_COMMAND_SPECIFIC, 12) + 4, 8, result->specific);
    if (result->field.area != FIELD_NONE)
        put_field_pointer(add_descriptor(sense, &len, SENSE_KEY_SPECIFIC, 8) + 4, result);
    if (stream_flags(result))
        add_descriptor(sense, &len, SENSE_STREAM, 4)[3] = stream_flags(result);
    if (result->origin != ORIGIN_NONE)
        add_forwarded(sense, &len, result);
    return len;
}

size_t scsi_encode_sense(const struct scsi_result *result, bool descriptor_format,
                         uint8_t sense[SENSE_MAX])
{
    if (result->status != STATUS_CHECK_CONDITION && result->key == KEY_NO_SENSE)
        return 0;
    memset(sense, 0, SENSE_MAX);
    size_t len =
        descriptor_format ? encode_descriptors(result, sense) : encode_fixed(result, sense);
    sense[7] = (uint8_t)(len - HEADER_LEN);
    return len;
}

static void read_forwarded(struct scsi_result *result, enum reply_origin origin, struct view sense,
                           size_t at)
{
    if (at >= sense.len)
        return;
    result->origin = origin;
    result->forwarded =
        reply_from(sense.data[at], (struct view){ sense.data + at + 1, sense.len - at - 1 });
}

static void decode_fixed(struct scsi_result *result, struct view sense)
{
    uint8_t fixed[FIXED_LEN] = { 0 };
    memcpy(fixed, sense.data, min_u64(sense.len, sizeof(fixed)));
    result->key = fixed[2] & 0x0f;
    read_stream_flags(result, fixed[2]);
    result->has_information = (fixed[0] & FIXED_VALID) && sense.len >= 7;
    result->information = result->has_information ? get_be32(fixed + 3) : 0;
    result->specific = get_be32(fixed + 8);
    result->code = get_be16(fixed + 12);
    if (sense.len >= FIXED_LEN)
        read_field_pointer(result, fixed + 15);
    if (result->key != KEY_COPY_ABORTED && (result->code & 0xff00) != ASC_THIRD_PARTY_ERROR)
        return;
    result->specific &= UINT16_MAX;
    if (fixed[8] >= FIXED_LEN)
        read_forwarded(result, ORIGIN_SOURCE, sense, fixed[8]);
    else if (fixed[9] >= FIXED_LEN)
        read_forwarded(result, ORIGIN_DESTINATION, sense, fixed[9]);
}

static void decode_descriptor(struct scsi_result *result, struct view descriptor)
{
    const uint8_t *bytes = descriptor.data;
    if (bytes[0] == SENSE_INFORMATION && descriptor.len >= 12 && (bytes[2] & 0x80)) {
        result->has_information = true;
        result->information = get_be64(bytes + 4);
    } else if (bytes[0] == SENSE_COMMAND_SPECIFIC && descriptor.len >= 12) {
        result->specific = get_be32(bytes + 8);
    } else if (bytes[0] == SENSE_KEY_SPECIFIC && descriptor.len >= 7) {
        read_field_pointer(result, bytes + 4);
    } else if (bytes[0] == SENSE_STREAM && descriptor.len >= 4) {
        read_stream_flags(result, bytes[3]);
    } else if (bytes[0] == SENSE_FORWARDED && descriptor.len >= 4) {
        bool destination = (bytes[2] & 0x0f) == ORIGIN_DESTINATION;
        read_forwarded(result, destination ? ORIGIN_DESTINATION : ORIGIN_SOURCE, descriptor, 3);
    }
}

static void decode_descriptors(struct scsi_result *result, struct view sense)
{
    struct view header, descriptor;
    if (sense.len < 4)
        return;
    result->key = sense.data[1] & 0x0f;
    result->code = get_be16(sense.data + 2);
    if (!view_take(&sense, HEADER_LEN, &header))
        return;
    while (sense.len >= 2 && view_take(&sense, 2 + (size_t)sense.data[1], &descriptor))
        decode_descriptor(result, descriptor);
}

struct scsi_result reply_decode(const struct reply *reply)
{
    struct scsi_result result = scsi_status_only(reply->status);
    struct view sense = { reply->sense, min_u64(reply->sense_len, SENSE_MAX) };
    if (sense.len >= HEADER_LEN)
        sense.len = min_u64(sense.len, HEADER_LEN + (size_t)sense.data[7]);
    uint8_t format = sense.len > 0 ? sense.data[0] & 0x7e : 0;
    if (format == FORMAT_FIXED)
        decode_fixed(&result, sense);
    else if (format == FORMAT_DESCRIPTOR)
        decode_descriptors(&result, sense);
    else
        return result;
    result.deferred = sense.data[0] & FORMAT_DEFERRED;
    return result;
}

struct reply reply_from(uint8_t status, struct view sense)
{
    struct reply reply = { .status = status, .sense_len = (uint8_t)min_u64(sense.len, SENSE_MAX) };
    if (reply.sense_len > 0)
        memcpy(reply.sense, sense.data, reply.sense_len);
    return reply;
}

struct reply reply_from_result(struct scsi_result result)
{
    struct reply reply = { .status = result.status };
    reply.sense_len = (uint8_t)scsi_encode_sense(&result, false, reply.sense);
    return reply;
}
