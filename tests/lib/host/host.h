/* Acting as a host: logging in, and the SCSI commands that tests of many kinds need.
 *
 * A host is one session of the test initiator, and ends with initiator_logout() or
 * initiator_close(). A function that returns no result or tag fails the test unless its commands
 * end with GOOD. Bytes that a function returns last as long as the program. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"
#include "tests/lib/wire/copy_list.h"

#define BLOCK ((size_t)512)
/* How long a command has to stay unanswered to count as waiting. */
#define QUIET_MS 200

/* Sessions. A NULL @name stands for INITIATOR_DEFAULT_NAME. */

#define HOST_NAME(suffix) "iqn.2026-12.org.example:" suffix

/* Logs in to the daemon, and clears the unit attentions of every LUN that it reports. */
struct initiator *host_login(const struct xcopyd *xcopyd, const char *name);
/* Logs in to any target on 127.0.0.1, and sends no command, so unit attentions stay pending. */
struct initiator *host_connect(uint16_t port, const char *target, const char *name);

/* Any command, written out byte by byte: RUN(host, lun, CDB(0x25), IN(data, 8)). SEND() returns a
 * tag for initiator_collect(). */

#define BE16(value) (uint8_t)((uint64_t)(value) >> 8), (uint8_t)(value)
#define BE32(value) BE16((uint64_t)(value) >> 16), BE16(value)
#define BE64(value) BE32((uint64_t)(value) >> 32), BE32(value)

#define CDB(...) .cdb = { __VA_ARGS__ }
#define READ_16(lba, blocks) CDB(0x88, 0, BE64(lba), BE32(blocks))
#define WRITE_16(lba, blocks) CDB(0x8a, 0, BE64(lba), BE32(blocks))
#define IN(buffer, len) .in = (buffer), .in_len = (len)
#define OUT(buffer, len) .out = (buffer), .out_len = (len)
#define COMMAND(number, ...) (&(struct initiator_command){ .lun = (number), __VA_ARGS__ })
#define RUN(host, ...) initiator_run(host, COMMAND(__VA_ARGS__))
#define SEND(host, ...) initiator_send(host, COMMAND(__VA_ARGS__))

/* The same, for a command that a function has built. */
struct initiator_result host_run(struct initiator *host, struct initiator_command command);
uint32_t host_send(struct initiator *host, struct initiator_command command);

/* The same, for a CDB and data from hex(). The reply may have up to @room bytes. */
struct initiator_result host_out(struct initiator *host, uint16_t lun, struct view cdb,
                                 struct view data);
struct initiator_result host_try_in(struct initiator *host, uint16_t lun, struct view cdb,
                                    size_t room, struct view *data);
struct view host_in(struct initiator *host, uint16_t lun, struct view cdb, size_t room);

/* Asking about a LUN. */

struct initiator_result host_test_unit_ready(struct initiator *host, uint16_t lun);
bool host_is_ready(struct initiator *host, uint16_t lun);
uint64_t host_capacity_blocks(struct initiator *host, uint16_t lun);
/* Up to 4 KiB of the page, whose code and length are checked. */
uint8_t *host_vpd_page(struct initiator *host, uint16_t lun, uint8_t code);
/* An E4h CSCD descriptor with the LUN's first 16-byte NAA. A @block_len of 0 leaves that open. */
struct view host_cscd(struct initiator *host, uint16_t lun, uint32_t block_len);

/* Persistent reservations. */

enum {
    WRITE_EXCLUSIVE = 1,
    EXCLUSIVE_ACCESS = 3,
};

#define RESERVATION_KEY 0x2a

void host_reserve_out(struct initiator *host, uint16_t lun, uint8_t action, uint8_t type,
                      uint8_t key, uint8_t action_key);
/* Registers RESERVATION_KEY and reserves. Unregistering releases the reservation too. */
void host_reserve(struct initiator *host, uint16_t lun, uint8_t type);
void host_unregister(struct initiator *host, uint16_t lun);

/* CHANGE ALIASES and EXTENDED COPY, sent to @lun. See copy_list.h for their parts. */

struct initiator_result host_change_aliases(struct initiator *host, uint16_t lun,
                                            struct view entries);
void host_set_alias(struct initiator *host, uint16_t lun, uint64_t alias, const char *target,
                    uint16_t port);
uint32_t host_send_list(struct initiator *host, uint16_t lun, const struct copy_list *list);
struct initiator_result host_run_list(struct initiator *host, uint16_t lun,
                                      const struct copy_list *list);
/* One segment between two CSCD descriptors. */
struct initiator_result host_copy(struct initiator *host, uint16_t lun, struct view source,
                                  struct view destination, unsigned blocks, uint64_t from_lba,
                                  uint64_t to_lba);
/* A list without an identifier, which copies from the start of one of the target's LUNs to the
 * start of another. Both have blocks of 512 bytes. */
struct copy_list host_list_between(struct initiator *host, uint16_t from, uint16_t to,
                                   unsigned blocks);
uint32_t host_send_copy(struct initiator *host, uint16_t lun, uint16_t from, uint16_t to,
                        unsigned blocks);

/* Task management functions, for initiator_manage(). */
enum {
    ABORT_TASK = 1,
    ABORT_TASK_SET,
    CLEAR_ACA,
    CLEAR_TASK_SET,
    LUN_RESET,
    WARM_RESET,
    COLD_RESET,
    QUERY_TASK = 9,
    QUERY_TASK_SET,
    NEXUS_RESET,
    QUERY_EVENT,
};

/* Checking a result. */

enum {
    RESERVATION_CONFLICT = 0x18,
    TASK_ABORTED = 0x40,
};

#define assert_bytes(data, ...)                                   \
    assert_memory_equal(data, ((const uint8_t[]){ __VA_ARGS__ }), \
                        sizeof((const uint8_t[]){ __VA_ARGS__ }))

/* ILLEGAL REQUEST in fixed format, with this code and field pointer. @bit may be WHOLE_BYTE. */
#define WHOLE_BYTE (-1)
#define assert_bad_cdb(result, code, byte, bit) \
    check_pointer(result, code, 0xc0, byte, bit, __FILE__, __LINE__)
#define assert_bad_list(result, code, byte, bit) \
    check_pointer(result, code, 0x80, byte, bit, __FILE__, __LINE__)
void check_pointer(struct initiator_result result, int code, int flags, int byte, int bit,
                   const char *file, int line);

/* Any sense key, with a field pointer to @byte. */
#define assert_scsi_points(result, key, code, byte)            \
    do {                                                       \
        struct initiator_result pointing = (result);           \
        assert_scsi_sense(pointing, key, code);                \
        assert_int_equal(sense_field_pointer(pointing), byte); \
    } while (0)

/* Fields of fixed-format sense, which have to be marked as valid. */
uint64_t sense_information(struct initiator_result result);
uint64_t sense_field_pointer(struct initiator_result result);
