#include "transports/target/pdu.h"

#include <errno.h>
#include <isa-l/crc.h>
#include <string.h>

#define HEADER_CDB_LEN 16

enum ahs_type {
    AHS_EXTENDED_CDB = 1,
    AHS_READ_LENGTH = 2
};

uint32_t pdu_digest_add(uint32_t digest, const uint8_t *bytes, size_t len)
{
    /* ISA-L only reads the buffer, and a data segment's length has 24 bits. */
    return len > 0 ? crc32_iscsi((unsigned char *)bytes, (int)len, digest) : digest;
}

void pdu_digest_put(uint8_t at[PDU_DIGEST_LEN], uint32_t digest)
{
    for (size_t i = 0; i < PDU_DIGEST_LEN; i++)
        at[i] = (uint8_t)(~digest >> (8 * i));
}

bool pdu_digest_matches(const uint8_t at[PDU_DIGEST_LEN], uint32_t digest)
{
    uint8_t expected[PDU_DIGEST_LEN];
    pdu_digest_put(expected, digest);
    return memcmp(at, expected, sizeof expected) == 0;
}

/* @out leaves off the reserved byte that every segment's length includes. */
static bool take_ahs(struct view *rest, uint8_t *type, struct view *out)
{
    struct view head, body;
    if (!view_take(rest, 4, &head) || get_be16(head.data) == 0)
        return false;
    size_t len = get_be16(head.data) - 1U;
    *type = head.data[2] & 0x3f;
    return view_take(rest, len + pdu_padding(len), &body) && view_slice(body, 0, len, out);
}

static int parse_ahs(struct view rest, bool bidirectional, struct task *task)
{
    struct view cdb = { 0 };
    bool has_read_length = false;

    while (rest.len > 0) {
        struct view body;
        uint8_t type;
        if (!take_ahs(&rest, &type, &body))
            return -EBADMSG;
        if (type == AHS_EXTENDED_CDB && cdb.len == 0 && body.len > 0) {
            cdb = body;
        } else if (type == AHS_READ_LENGTH && bidirectional && !has_read_length && body.len == 4) {
            task->expected_in = get_be32(body.data);
            has_read_length = true;
        } else {
            return -EBADMSG;
        }
    }
    if (bidirectional && !has_read_length)
        return -EBADMSG;
    if (cdb.len > CDB_MAX - HEADER_CDB_LEN)
        return -E2BIG;
    if (cdb.len > 0)
        memcpy(task->cdb + HEADER_CDB_LEN, cdb.data, cdb.len);
    task->cdb_len += cdb.len;
    return 0;
}

int pdu_parse_command(const uint8_t header[PDU_HEADER_LEN], struct view ahs, struct task *out)
{
    /* The first is "untagged". */
    static const enum task_attribute attributes[] = { TASK_SIMPLE, TASK_SIMPLE, TASK_ORDERED,
                                                      TASK_HEAD_OF_QUEUE, TASK_ACA };
    size_t attribute = header[AT_FLAGS] & 0x07U;
    bool reads = header[AT_FLAGS] & PDU_READ;
    bool writes = header[AT_FLAGS] & PDU_WRITE;
    uint32_t expected = get_be32(header + AT_EXPECTED_LEN);

    if (attribute >= COUNT_OF(attributes) || get_be32(header + AT_TAG) == PDU_NO_TAG)
        return -EBADMSG;
    *out = (struct task){
        .lun = get_be64(header + AT_LUN),
        .tag = get_be32(header + AT_TAG),
        .attribute = attributes[attribute],
        .cdb_len = HEADER_CDB_LEN,
        .expected_out = writes ? expected : 0,
        .expected_in = reads ? expected : 0,
    };
    memcpy(out->cdb, header + AT_CDB, HEADER_CDB_LEN);
    return parse_ahs(ahs, reads && writes, out);
}
