/* Reading, writing, verifying and updating exported disks, checked against their image files. */
#include "tests/integration/server/rig.h"

#include <string.h>

enum {
    FILE_LUN = 1,
    LARGE_BLOCK_LUN,
    REMOTE_LUN,
    HUGE_LUN,
    READ_ONLY_LUN
};
enum {
    PREFILL = 1,
    FRESH = 2
};

#define DISK_BYTES (10 * MIB)
#define HUGE_BLOCKS ((UINT64_C(1) << 32) + 64)

static const char *paths[READ_ONLY_LUN + 1];

static size_t block_len(uint16_t lun)
{
    return lun == LARGE_BLOCK_LUN ? 4096 : BLOCK;
}

static int start(void **state)
{
    (void)state;
    uint16_t second_port = free_port();

    array = tgt_start(NULL);

    remote = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = PREFILL });

    paths[FILE_LUN] = new_image(DISK_BYTES, PREFILL);
    paths[LARGE_BLOCK_LUN] = new_image(DISK_BYTES, PREFILL);
    paths[REMOTE_LUN] = remote.path;
    paths[HUGE_LUN] = new_image(HUGE_BLOCKS * BLOCK, 0);
    paths[READ_ONLY_LUN] = new_image(MIB, PREFILL);
    xcopyd = xcopyd_start("[port 3]\nlisten = 127.0.0.1:%u\n"
                          "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\nblock_size = 4096\n"
                          "[lun 3]\ndevice = %s\n[lun 4]\ndevice = %s\n"
                          "[lun 5]\ndevice = %s\nread_only = yes\n",
                          second_port, paths[FILE_LUN], paths[LARGE_BLOCK_LUN], remote.url,
                          paths[HUGE_LUN], paths[READ_ONLY_LUN]);
    host = host_login(xcopyd, HOST_NAME("a"));
    other = host_connect(second_port, xcopyd->name, HOST_NAME("b"));
    assert_scsi_good(initiator_clear_attentions(other, REMOTE_LUN));
    return 0;
}

/* The range at @lba holds FRESH and its neighbours are untouched. Then puts the prefill back. */
static void assert_written(uint16_t lun, uint64_t lba, size_t len)
{
    uint64_t at = lba * block_len(lun);

    assert_image_pattern(paths[lun], at, len, FRESH, 0);
    assert_image_pattern(paths[lun], at - BLOCK, BLOCK, PREFILL, at - BLOCK);
    assert_image_pattern(paths[lun], at + len, BLOCK, PREFILL, at + len);
    pattern_write(paths[lun], at, len, PREFILL);
}

static void assert_untouched(uint16_t lun)
{
    assert_image_pattern(paths[lun], 0, MIB, PREFILL, 0);
}

static void every_size_of_read_and_write_moves_its_blocks(void **state)
{
    (void)state;
    static const uint8_t reads[][16] = {
        { 0x08, 0, BE16(259), 3 },
        { 0x28, 0x18, BE32(259), 0, BE16(3) },
        { 0xa8, 0, BE32(259), BE32(3) },
        { 0x88, 0, BE64(259), BE32(3) },
    };
    static const uint8_t writes[][16] = {
        { 0x0a, 0, BE16(259), 3 },          { 0x2a, 0x18, BE32(259), 0, BE16(3) },
        { 0xaa, 0, BE32(259), BE32(3) },    { 0x8a, 0, BE64(259), BE32(3) },
        { 0x2e, 0, BE32(259), 0, BE16(3) }, { 0xae, 2, BE32(259), BE32(3) },
        { 0x8e, 2, BE64(259), BE32(3) },
    };

    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)REMOTE_LUN; lun++) {
        size_t len = 3 * block_len(lun);

        for (size_t i = 0; i < COUNT_OF(reads); i++) {
            struct initiator_command read = { .lun = lun, IN(scratch_alloc(len), len) };

            memcpy(read.cdb, reads[i], 16);
            assert_scsi_good(initiator_run(host, &read));
            assert_pattern(read.in, len, PREFILL, 259 * block_len(lun));
        }
        for (size_t i = 0; i < COUNT_OF(writes); i++) {
            struct initiator_command write = { .lun = lun, OUT(new_pattern(len, FRESH), len) };

            memcpy(write.cdb, writes[i], 16);
            assert_scsi_good(initiator_run(host, &write));
            assert_written(lun, 259, len);
        }
    }
}

static void a_short_cdb_takes_no_blocks_for_256(void **state)
{
    (void)state;
    uint8_t *data = new_pattern(256 * BLOCK, FRESH);

    assert_scsi_good(RUN(host, FILE_LUN, CDB(0x0a, 0, BE16(7), 0), OUT(data, 256 * BLOCK)));
    assert_written(FILE_LUN, 7, 256 * BLOCK);
}

static void the_transfer_limit_works_and_one_more_block_fails(void **state)
{
    (void)state;
    uint8_t *data = new_pattern(8 * MIB, FRESH), *back = scratch_alloc(8 * MIB);

    for (uint16_t lun = LARGE_BLOCK_LUN; lun <= (uint16_t)REMOTE_LUN; lun++) {
        uint64_t limit = initiator_get(host_vpd_page(host, lun, 0xb0) + 8, 4);

        assert_int_equal(limit * block_len(lun), 8 * MIB);
        assert_scsi_good(RUN(host, lun, WRITE_16(1, limit), OUT(data, 8 * MIB)));
        assert_scsi_good(RUN(host, lun, READ_16(1, limit), IN(back, 8 * MIB)));
        assert_pattern(back, 8 * MIB, FRESH, 0);
        assert_written(lun, 1, 8 * MIB);
        assert_bad_cdb(RUN(host, lun, READ_16(1, limit + 1)), 0x2400, 10, WHOLE_BYTE);
        assert_bad_cdb(RUN(host, lun, WRITE_16(1, limit + 1)), 0x2400, 10, WHOLE_BYTE);
    }
}

static void addresses_have_64_bits_and_never_wrap(void **state)
{
    (void)state;
    uint64_t lba = (UINT64_C(1) << 32) - 1;
    uint8_t *data = new_pattern(2 * BLOCK, FRESH), short_capacity[8];

    assert_int_equal(host_capacity_blocks(host, HUGE_LUN), HUGE_BLOCKS);
    assert_scsi_good(RUN(host, HUGE_LUN, CDB(0x25), IN(short_capacity, 8)));
    assert_bytes(short_capacity, 0xff, 0xff, 0xff, 0xff, 0, 0, 2, 0);
    assert_scsi_good(RUN(host, HUGE_LUN, WRITE_16(lba, 2), OUT(data, 2 * BLOCK)));
    assert_image_pattern(paths[HUGE_LUN], lba * BLOCK, 2 * BLOCK, FRESH, 0);

    const uint64_t outside[] = { HUGE_BLOCKS - 1, UINT64_C(1) << 55, UINT64_MAX };

    for (size_t i = 0; i < COUNT_OF(outside); i++)
        assert_bad_cdb(RUN(host, HUGE_LUN, WRITE_16(outside[i], 2), OUT(data, 2 * BLOCK)), 0x2100,
                       2, WHOLE_BYTE);
    assert_image_pattern(paths[HUGE_LUN], 0, 2 * BLOCK, 0, 0);
}

static void sense_points_at_the_bad_bit(void **state)
{
    (void)state;
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x28, 0x60)), 0x2400, 1, 6);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x28, [9] = 0x04)), 0x2400, 9, 2);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x2f, 0x04)), 0x2400, 1, 2);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x9e, 0x1f)), 0x2400, 1, 4);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x1b, [4] = 0x02)), 0x2400, 4, 1);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x25, [5] = 1)), 0x2400, 2, WHOLE_BYTE);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x7f, [7] = 0x18, 0x12, 0x34), .cdb_len = 32), 0x2400, 8,
                   WHOLE_BYTE);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x7f, [7] = 0x18, 0, 3)), 0x2400, 7, WHOLE_BYTE);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0xc7)), 0x2000, 0, WHOLE_BYTE);
}

static void missing_data_is_never_made_up(void **state)
{
    (void)state;
    uint8_t *data = new_pattern(4 * BLOCK, FRESH);

    assert_scsi_sense(RUN(host, FILE_LUN, WRITE_16(4, 2), OUT(data, 700)), 5, 0x0e03);
    assert_scsi_sense(RUN(host, FILE_LUN, WRITE_16(4, 2), IN(data, 1024)), 5, 0x0e03);
    assert_scsi_sense(RUN(host, FILE_LUN, CDB(0x8b, 0, BE64(4), BE32(2)), OUT(data, 700)), 5,
                      0x0e03);
    assert_scsi_sense(RUN(host, FILE_LUN, CDB(0x8f, 2, BE64(4), BE32(2)), OUT(data, BLOCK)), 5,
                      0x0e03);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x89, 0, BE64(4), BE32(1)), OUT(data, 4 * BLOCK)),
                   0x2400, 13, WHOLE_BYTE);
    assert_untouched(FILE_LUN);

    struct initiator_result result = RUN(host, FILE_LUN, WRITE_16(4, 2), OUT(data, BLOCK));

    assert_scsi_good(result);
    assert_int_equal(result.residual, -512);
    assert_written(FILE_LUN, 4, BLOCK);
}

static void a_read_only_lun_refuses_every_write(void **state)
{
    (void)state;
    static const uint8_t opcodes[] = { 0x0a, 0x2a, 0x2e, 0x41, 0x42, 0x89,
                                       0x8a, 0x8b, 0x8e, 0x93, 0xaa, 0xae };
    uint8_t data[BLOCK];

    for (size_t i = 0; i < COUNT_OF(opcodes); i++)
        assert_scsi_sense(RUN(host, READ_ONLY_LUN, CDB(opcodes[i])), 7, 0x2700);
    assert_scsi_good(RUN(host, READ_ONLY_LUN, READ_16(1, 1), IN(data, BLOCK)));
    assert_pattern(data, BLOCK, PREFILL, BLOCK);
    assert_scsi_good(RUN(host, READ_ONLY_LUN, CDB(0x35)));
    assert_scsi_good(RUN(host, READ_ONLY_LUN, CDB(0x1a, 0, 0x3f, 0, 4), IN(data, 4)));
    assert_int_equal(data[2], 0x90);
}

static void assert_miscompare(struct initiator_result result, uint32_t offset)
{
    assert_scsi_sense(result, 0xe, 0x1d00);
    assert_bytes(result.sense, 0xf0, 0, 0x0e, BE32(offset));
}

static void verify_names_the_first_byte_that_differs(void **state)
{
    (void)state;
    size_t len = 2 * MIB;
    uint8_t *data = new_pattern(len, PREFILL);

    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)REMOTE_LUN; lun++) {
        struct initiator_command verify = { .lun = lun,
                                            CDB(0x8f, 2, BE64(0), BE32(len / block_len(lun))),
                                            OUT(data, len) };

        assert_scsi_good(initiator_run(host, &verify));
        data[MIB + 4099] ^= 1;
        assert_miscompare(initiator_run(host, &verify), MIB + 4099);
        data[MIB + 4099] ^= 1;
    }
    assert_scsi_good(RUN(host, FILE_LUN, CDB(0x2f, 0, BE32(0), 0, BE16(5000))));
    assert_scsi_good(RUN(host, FILE_LUN, CDB(0xaf, 6, BE32(0), BE32(1)), OUT(data, BLOCK)));
    assert_scsi_sense(RUN(host, FILE_LUN, CDB(0xaf, 6, BE32(0), BE32(2)), OUT(data, BLOCK)), 0xe,
                      0x1d00);
}

static void compare_and_write_writes_only_after_a_match(void **state)
{
    (void)state;
    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)REMOTE_LUN; lun++) {
        size_t len = host_vpd_page(host, lun, 0xb0)[5] * block_len(lun);
        uint8_t *data = scratch_alloc(2 * len);
        struct initiator_command swap = { .lun = lun,
                                          CDB(0x89, 0, BE64(9), BE32(255)),
                                          OUT(data, 2 * len) };

        pattern_fill(data, len, PREFILL, 9 * block_len(lun));
        pattern_fill(data + len, len, FRESH, 0);
        data[len - 1] ^= 0x80;
        assert_miscompare(initiator_run(host, &swap), (uint32_t)len - 1);
        assert_untouched(lun);
        data[len - 1] ^= 0x80;
        assert_scsi_good(initiator_run(host, &swap));
        assert_written(lun, 9, len);
    }
}

#define RIVALS 32

static struct initiator *rival(size_t index)
{
    return index % 2 ? other : host;
}

static void of_rival_compare_and_writes_one_wins(void **state)
{
    (void)state;
    uint8_t data[2 * BLOCK];
    uint32_t tags[RIVALS], winner = 0, wins = 0;

    pattern_fill(data, BLOCK, PREFILL, 0);
    tgt_freeze(array);
    for (uint32_t i = 0; i < RIVALS; i++) {
        pattern_fill(data + BLOCK, BLOCK, 100 + i, 0);
        tags[i] = SEND(rival(i), REMOTE_LUN, CDB(0x89, 0, BE64(0), BE32(1)), OUT(data, 2 * BLOCK));
    }
    initiator_ping(host);
    initiator_ping(other);
    tgt_thaw(array);
    for (uint32_t i = 0; i < RIVALS; i++) {
        struct initiator_result result = initiator_collect(rival(i), tags[i]);

        if (result.status != 0) {
            assert_scsi_sense(result, 0xe, 0x1d00);
            continue;
        }
        winner = i;
        wins++;
    }
    assert_int_equal(wins, 1);
    assert_image_pattern(paths[REMOTE_LUN], 0, BLOCK, 100 + winner, 0);
    pattern_write(paths[REMOTE_LUN], 0, BLOCK, PREFILL);
}

static void rival_orwrites_lose_no_bit(void **state)
{
    (void)state;
    uint8_t expected[BLOCK], found[BLOCK];
    uint32_t tags[RIVALS];

    pattern_fill(expected, BLOCK, PREFILL, 0);
    tgt_freeze(array);
    for (size_t i = 0; i < RIVALS; i++) {
        uint8_t bits[BLOCK] = { 0 };

        memset(bits + 16 * i, 0x5a, 16);
        tags[i] = SEND(rival(i), REMOTE_LUN, CDB(0x8b, 0, BE64(0), BE32(1)), OUT(bits, BLOCK));
    }
    initiator_ping(host);
    initiator_ping(other);
    tgt_thaw(array);
    for (size_t i = 0; i < RIVALS; i++)
        assert_scsi_good(initiator_collect(rival(i), tags[i]));
    for (size_t i = 0; i < BLOCK; i++)
        expected[i] |= 0x5a;
    image_read(paths[REMOTE_LUN], 0, found, BLOCK);
    assert_memory_equal(found, expected, BLOCK);
    pattern_write(paths[REMOTE_LUN], 0, BLOCK, PREFILL);
}

/* The array stalls the read half. A copy that slipped in before the write half would be lost. */
static void a_copy_waits_for_compare_and_write(void **state)
{
    (void)state;
    uint8_t data[2 * BLOCK] = { 0 };

    pattern_fill(data, BLOCK, PREFILL, 0);
    pattern_write(paths[FILE_LUN], 0, BLOCK, FRESH);
    initiator_clear_attentions(other, 0);
    tgt_freeze(array);

    uint32_t swap = SEND(host, REMOTE_LUN, CDB(0x89, 0, BE64(0), BE32(1)), OUT(data, 2 * BLOCK));

    initiator_ping(host);

    uint32_t copy = host_send_copy(other, 0, FILE_LUN, REMOTE_LUN, 1);

    assert_false(initiator_answered(other, copy, QUIET_MS));
    tgt_thaw(array);
    assert_scsi_good(initiator_collect(host, swap));
    assert_scsi_good(initiator_collect(other, copy));
    assert_image_pattern(paths[REMOTE_LUN], 0, BLOCK, FRESH, 0);
    pattern_write(paths[REMOTE_LUN], 0, BLOCK, PREFILL);
    pattern_write(paths[FILE_LUN], 0, BLOCK, PREFILL);
}

static void commands_that_move_no_data_check_their_range(void **state)
{
    (void)state;
    uint64_t blocks = DISK_BYTES / BLOCK;

    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x34, 0, BE32(1), 0, BE16(0))));
    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x90, 2, BE64(blocks - 1), BE32(1))));
    assert_scsi_sense(RUN(host, REMOTE_LUN, CDB(0x90, 0, BE64(blocks), BE32(1))), 5, 0x2100);
    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x91, 2, BE64(0), BE32(blocks))));
    assert_scsi_sense(RUN(host, REMOTE_LUN, CDB(0x35, 0, BE32(blocks), 0, BE16(1))), 5, 0x2100);
    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x1d, 0x04)));
    assert_scsi_good(RUN(host, REMOTE_LUN, CDB(0x1b)));
    assert_scsi_good(host_test_unit_ready(host, REMOTE_LUN));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(every_size_of_read_and_write_moves_its_blocks),
        cmocka_unit_test(a_short_cdb_takes_no_blocks_for_256),
        cmocka_unit_test(the_transfer_limit_works_and_one_more_block_fails),
        cmocka_unit_test(addresses_have_64_bits_and_never_wrap),
        cmocka_unit_test(sense_points_at_the_bad_bit),
        cmocka_unit_test(missing_data_is_never_made_up),
        cmocka_unit_test(a_read_only_lun_refuses_every_write),
        cmocka_unit_test(verify_names_the_first_byte_that_differs),
        cmocka_unit_test(compare_and_write_writes_only_after_a_match),
        cmocka_unit_test(of_rival_compare_and_writes_one_wins),
        cmocka_unit_test(rival_orwrites_lose_no_bit),
        cmocka_unit_test(a_copy_waits_for_compare_and_write),
        cmocka_unit_test(commands_that_move_no_data_check_their_range),
    };

    return cmocka_run_group_tests(tests, start, stop_daemon);
}
