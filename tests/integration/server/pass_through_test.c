/* What a remote LUN's commands ask of the array, and what its faults look like to the host. */
#include "tests/lib/host/host.h"

#include "tests/lib/proxy/scripted.h"
#include <string.h>

enum {
    WITH_FUA = 0x08,
    ARRAY_READ = 0x88,
    ARRAY_WRITE = 0x8a,
    ARRAY_FLUSH = 0x35,
};

static struct xcopyd *xcopyd;
static struct scripted *array;
static struct initiator *host;
static uint8_t data[2 * BLOCK];

static int start(void **state)
{
    (void)state;
    array = scripted_start();
    xcopyd = xcopyd_start("[lun 1]\ndevice = iscsi://%s/iqn.2026-12.org.example:array/1\n",
                          scripted_listen(array, (struct scripted_portal){ .group = 1 }));
    host = host_login(xcopyd, HOST_NAME("a"));
    return 0;
}

static int stop(void **state)
{
    (void)state;
    initiator_close(host);
    xcopyd_stop(xcopyd);
    scripted_stop(array);
    return 0;
}

static uint8_t last_flags(uint8_t opcode)
{
    return scripted_seen(array, opcode).cdb[1];
}

static void fua_reaches_the_array(void **state)
{
    (void)state;
    static const struct {
        uint8_t opcode, flags, expected;
        size_t len;
    } writes[] = {
        { 0x89, WITH_FUA, WITH_FUA, 2 * BLOCK },
        { 0x8a, 0, 0, BLOCK },
        { 0x8a, WITH_FUA, WITH_FUA, BLOCK },
        { 0x8b, 0, 0, BLOCK },
        { 0x8b, WITH_FUA, WITH_FUA, BLOCK },
        { 0x89, 0, 0, 2 * BLOCK },
        { 0x8e, 0, WITH_FUA, BLOCK },
    };

    memset(data, 0, sizeof(data));
    for (size_t i = 0; i < COUNT_OF(writes); i++) {
        assert_scsi_good(RUN(host, 1, CDB(writes[i].opcode, writes[i].flags, BE64(0), BE32(1)),
                             OUT(data, writes[i].len)));
        assert_int_equal(last_flags(ARRAY_WRITE), writes[i].expected);
    }
    assert_scsi_good(RUN(host, 1, READ_16(0, 1), IN(data, BLOCK)));
    assert_int_equal(last_flags(ARRAY_READ), 0);
    assert_scsi_good(RUN(host, 1, CDB(0x8f, 0, BE64(0), BE32(1))));
    assert_int_equal(last_flags(ARRAY_READ), WITH_FUA);
}

static void a_flush_reaches_the_array_and_its_failure_the_host(void **state)
{
    (void)state;
    const uint8_t protect[] = { BE32(0), 0x0a, 10, 0x02, 0x10, 0x08, 0x40, 0, 0, 0xff, 0xff, 0, 0 };
    unsigned before = scripted_seen(array, ARRAY_FLUSH).count;

    assert_scsi_good(RUN(host, 1, CDB(0x35)));
    assert_scsi_good(RUN(host, 1, CDB(0x91)));
    assert_scsi_good(RUN(host, 1, CDB(0x1b)));
    assert_scsi_good(RUN(host, 1, CDB(0x15, 0x10, [4] = 16), OUT(protect, 16)));
    assert_int_equal(scripted_seen(array, ARRAY_FLUSH).count, before + 4);
    assert_int_equal(initiator_manage(host, 5, 1, 0), 0);
    initiator_clear_attentions(host, 1);

    SCRIPT(array, .cdb = BYTES(ARRAY_FLUSH), .sense_code = 0x030c00);
    assert_scsi_sense(RUN(host, 1, CDB(0x35, 0x02)), 3, 0x0c00);
}

static struct initiator_result read_block(void)
{
    return RUN(host, 1, READ_16(7, 1), IN(data, BLOCK));
}

static void the_arrays_errors_reach_the_host_without_data(void **state)
{
    (void)state;
    SCRIPT(array, .cdb = BYTES(ARRAY_READ), .status = 2,
           .sense = BYTES(0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, BE64(7)));

    struct initiator_result result = read_block();

    assert_bytes(result.sense, 0xf0, 0, 3, BE32(7), 10, BE32(0), 0x11, 0);
    assert_int_equal(result.in_len, 0);

    SCRIPT(array, .cdb = BYTES(ARRAY_WRITE), .sense_code = 0x072707);
    assert_scsi_sense(RUN(host, 1, WRITE_16(0, 1), OUT(data, BLOCK)), 7, 0x2707);
    SCRIPT(array, .cdb = BYTES(ARRAY_READ), .sense_code = 0x052400);
    SCRIPT(array, .cdb = BYTES(0x28), .sense_code = 0x052400); /* the plainer way */
    assert_scsi_sense(read_block(), 4, 0x4400);
    SCRIPT(array, .cdb = BYTES(ARRAY_READ), .act = ACT_SHORT);
    result = read_block();
    assert_scsi_sense(result, 4, 0x4400);
    assert_int_equal(result.in_len, 0);
    SCRIPT(array, .cdb = BYTES(ARRAY_READ), .status = RESERVATION_CONFLICT,
           .times = SCRIPTED_FOREVER);
    assert_scsi_status(read_block(), RESERVATION_CONFLICT);
    scripted_clear(array);
    assert_scsi_good(read_block());
}

static void write_and_verify_finds_a_write_that_was_lost(void **state)
{
    (void)state;
    memset(data, 0, BLOCK);
    data[99] = 1;
    SCRIPT(array, .cdb = BYTES(ARRAY_WRITE));

    struct initiator_result result =
        RUN(host, 1, CDB(0x8e, 2, BE64(500), BE32(1)), OUT(data, BLOCK));

    assert_scsi_sense(result, 0xe, 0x1d00);
    assert_int_equal(initiator_get(result.sense + 3, 4), 99);
}

static void a_failed_read_stops_an_atomic_command(void **state)
{
    (void)state;
    unsigned writes = scripted_seen(array, ARRAY_WRITE).count;

    SCRIPT(array, .cdb = BYTES(ARRAY_READ), .sense_code = 0x031100, .times = 3);
    assert_scsi_sense(RUN(host, 1, CDB(0x8b, 0, BE64(0), BE32(1)), OUT(data, BLOCK)), 3, 0x1100);
    assert_scsi_sense(RUN(host, 1, CDB(0x89, 0, BE64(0), BE32(1)), OUT(data, 2 * BLOCK)), 3,
                      0x1100);
    assert_scsi_sense(RUN(host, 1, CDB(0x1d, 0x04)), 3, 0x1100);
    assert_int_equal(scripted_seen(array, ARRAY_WRITE).count, writes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(fua_reaches_the_array),
        cmocka_unit_test(a_flush_reaches_the_array_and_its_failure_the_host),
        cmocka_unit_test(the_arrays_errors_reach_the_host_without_data),
        cmocka_unit_test(write_and_verify_finds_a_write_that_was_lost),
        cmocka_unit_test(a_failed_read_stops_an_atomic_command),
    };

    return cmocka_run_group_tests(tests, start, stop);
}
