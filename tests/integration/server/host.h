/* A host's side of the device server's tests. CDBs are written out byte by byte. */
#pragma once

#include <string.h>

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"

#define BLOCK ((size_t)512)
/* How long something has to stay unanswered to count as waiting. */
#define QUIET_MS 200

#define BE16(value) (uint8_t)((uint64_t)(value) >> 8), (uint8_t)(value)
#define BE32(value) BE16((uint64_t)(value) >> 16), BE16(value)
#define BE64(value) BE32((uint64_t)(value) >> 32), BE32(value)

#define CDB(...) .cdb = { __VA_ARGS__ }
#define IN(buffer, len) .in = (buffer), .in_len = (len)
#define OUT(buffer, len) .out = (buffer), .out_len = (len)
#define COMMAND(number, ...) (&(struct initiator_command){ .lun = (number), __VA_ARGS__ })
#define RUN(host, ...) initiator_run(host, COMMAND(__VA_ARGS__))
#define SEND(host, ...) initiator_send(host, COMMAND(__VA_ARGS__))

#define READ_16(lba, blocks) CDB(0x88, 0, BE64(lba), BE32(blocks))
#define WRITE_16(lba, blocks) CDB(0x8a, 0, BE64(lba), BE32(blocks))

#define assert_bytes(data, ...)                                   \
    assert_memory_equal(data, ((const uint8_t[]){ __VA_ARGS__ }), \
                        sizeof((const uint8_t[]){ __VA_ARGS__ }))

enum {
    WHOLE_BYTE = -1,
    RESERVATION_CONFLICT = 0x18,
    TASK_ABORTED = 0x40,
};

/* ILLEGAL REQUEST in fixed format, with this code and field pointer. */
#define assert_bad_cdb(result, code, byte, bit) \
    check_pointer(result, code, 0xc0, byte, bit, __FILE__, __LINE__)
#define assert_bad_list(result, code, byte, bit) \
    check_pointer(result, code, 0x80, byte, bit, __FILE__, __LINE__)

static inline void check_pointer(struct initiator_result result, int code, int flags, int byte,
                                 int bit, const char *file, int line)
{
    uint8_t pointer[] = { (uint8_t)(bit == WHOLE_BYTE ? flags : flags | 0x08 | bit), BE16(byte) };

    initiator_expect(result, 2, 5, code, file, line);
    _assert_memory_equal(result.sense + 15, pointer, sizeof(pointer), file, line);
}

static inline struct initiator *log_in_at(const struct xcopyd *xcopyd, uint16_t port,
                                          const char *host_name)
{
    return initiator_login(&(struct initiator_options){
        .port = port,
        .target = xcopyd->name,
        .name = scratch_text("iqn.2026-12.org.example:%s", host_name) });
}

/* With the attentions of LUNs 0 to @last_lun cleared. */
static inline struct initiator *log_in(const struct xcopyd *xcopyd, const char *host_name,
                                       uint16_t last_lun)
{
    struct initiator *host = log_in_at(xcopyd, xcopyd->port, host_name);

    for (uint16_t lun = 0; lun <= last_lun; lun++)
        initiator_clear_attentions(host, lun);
    return host;
}

static inline struct initiator_result test_unit_ready(struct initiator *host, uint16_t lun)
{
    return RUN(host, lun, CDB(0x00));
}

static inline bool is_ready(struct initiator *host, uint16_t lun)
{
    return test_unit_ready(host, lun).status == 0;
}

/* Pattern @seed from position 0, in memory that lasts. */
static inline uint8_t *pattern(size_t len, uint32_t seed)
{
    uint8_t *data = scratch_alloc(len);

    pattern_fill(data, len, seed, 0);
    return data;
}

static inline const char *new_image(const char *name, uint64_t size, uint32_t seed)
{
    const char *path = scratch_path("%s", name);

    pattern_create(path, size, seed);
    return path;
}

/* Up to 4 KiB of a VPD page. */
static inline uint8_t *vpd_page(struct initiator *host, uint16_t lun, uint8_t code)
{
    uint8_t *page = scratch_alloc(4096);
    struct initiator_result result = RUN(host, lun, CDB(0x12, 1, code, BE16(4096)), IN(page, 4096));

    assert_scsi_good(result);
    assert_int_equal(page[1], code);
    assert_int_equal(result.in_len, 4 + initiator_get(page + 2, 2));
    return page;
}

static inline uint64_t capacity_blocks(struct initiator *host, uint16_t lun)
{
    uint8_t data[32];

    assert_scsi_good(RUN(host, lun, CDB(0x9e, 0x10, [13] = 32), IN(data, 32)));
    return initiator_get(data, 8) + 1;
}

#define COPY_BODY_LEN 92

/* The descriptors of a copy from the start of one LUN of 512-byte blocks to that of another. */
static inline void put_copy_body(uint8_t *body, struct initiator *host, uint16_t from, uint16_t to,
                                 uint16_t blocks)
{
    const uint8_t segment[] = { 0x02, 0, BE16(24), BE16(0), BE16(1), 0, 0, BE16(blocks) };

    for (size_t i = 0; i < 2; i++) {
        uint8_t *descriptor = body + 32 * i;

        descriptor[0] = 0xe4;
        memcpy(descriptor + 4, vpd_page(host, i == 0 ? from : to, 0x83) + 4, 20);
        initiator_put(descriptor + 29, 3, BLOCK);
    }
    memcpy(body + 64, segment, sizeof(segment));
}

/* Sends that copy to @lun, as EXTENDED COPY (LID1). */
static inline uint32_t send_copy(struct initiator *host, uint16_t lun, uint16_t from, uint16_t to,
                                 uint16_t blocks)
{
    uint8_t list[16 + COPY_BODY_LEN] = { 0, 0x18, BE16(64), [11] = 28 };

    put_copy_body(list + 16, host, from, to, blocks);
    return SEND(host, lun, CDB(0x83, [13] = sizeof(list)), OUT(list, sizeof(list)));
}
