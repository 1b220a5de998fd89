/* WRITE SAME, UNMAP and GET LBA STATUS, on thin and on fully provisioned disks. */
#include "tests/integration/server/rig.h"

#include <string.h>

enum {
    FILE_LUN = 1,
    THIN_LUN,
    FULL_LUN,
    HUGE_LUN
};
enum {
    PREFILL = 1,
    FRESH = 2
};

#define DISK_BYTES (4 * MIB)
#define DISK_BLOCKS (DISK_BYTES / BLOCK)
#define HUGE_BLOCKS ((UINT64_C(1) << 32) + 64)

static const char *paths[HUGE_LUN + 1];

static int start(void **state)
{
    (void)state;
    array = tgt_start(NULL);
    struct tgt_lun thin =
        tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .thin = true });
    struct tgt_lun full = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES });

    paths[FILE_LUN] = new_image(DISK_BYTES, 0);
    paths[THIN_LUN] = thin.path;
    paths[FULL_LUN] = full.path;
    paths[HUGE_LUN] = new_image(HUGE_BLOCKS * BLOCK, 0);
    xcopyd = xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n"
                          "[lun 3]\ndevice = %s\n[lun 4]\ndevice = %s\n",
                          paths[FILE_LUN], thin.url, full.url, paths[HUGE_LUN]);
    host = host_login(xcopyd, HOST_NAME("a"));
    return 0;
}

static int prefill(void **state)
{
    (void)state;
    for (size_t lun = FILE_LUN; lun <= FULL_LUN; lun++)
        pattern_write(paths[lun], 0, DISK_BYTES, PREFILL);
    return 0;
}

static void assert_repeated(uint16_t lun, uint64_t lba, uint64_t blocks)
{
    uint8_t *found = scratch_alloc(blocks * BLOCK), *block = new_pattern(BLOCK, FRESH);
    uint64_t end = (lba + blocks) * BLOCK;

    image_read(paths[lun], lba * BLOCK, found, blocks * BLOCK);
    for (size_t i = 0; i < blocks; i++)
        assert_memory_equal(found + i * BLOCK, block, BLOCK);
    assert_image_pattern(paths[lun], 0, lba * BLOCK, PREFILL, 0);
    assert_image_pattern(paths[lun], end, DISK_BYTES - end, PREFILL, end);
}

static void the_pages_say_whether_a_disk_is_thin(void **state)
{
    (void)state;
    uint8_t capacity[32];

    assert_bytes(host_vpd_page(host, FILE_LUN, 0xb0), 0, 0xb0, 0, 0x3c, 1, 255, BE16(8),
                 BE32(16384), BE32(2048), BE32(8192), BE32(1048576), BE32(256), BE32(8), BE32(0),
                 BE64(65535));
    assert_int_equal(host_vpd_page(host, FULL_LUN, 0xb0)[4], 0);
    assert_bytes(host_vpd_page(host, FULL_LUN, 0xb0) + 20, BE32(0), BE32(0), BE32(0));
    assert_bytes(host_vpd_page(host, THIN_LUN, 0xb2), 0, 0xb2, 0, 4, 0, 0xe4, 2, 0);
    assert_bytes(host_vpd_page(host, FULL_LUN, 0xb2), 0, 0xb2, 0, 4, 0, 0, 0, 0);
    assert_scsi_good(RUN(host, THIN_LUN, CDB(0x9e, 0x10, [13] = 32), IN(capacity, 32)));
    assert_bytes(capacity, BE64(DISK_BLOCKS - 1), BE32(512), 0, 0, 0xc0, 0);
    assert_scsi_good(RUN(host, FULL_LUN, CDB(0x9e, 0x10, [13] = 32), IN(capacity, 32)));
    assert_bytes(capacity, BE64(DISK_BLOCKS - 1), BE32(512), 0, 3, 0, 0);
}

static void write_same_repeats_its_block(void **state)
{
    (void)state;
    uint8_t *block = new_pattern(BLOCK, FRESH);

    /* UNMAP must not turn data into a hole. */
    assert_scsi_good(RUN(host, FILE_LUN, CDB(0x93, 0x08, BE64(3), BE32(5001)), OUT(block, BLOCK)));
    assert_repeated(FILE_LUN, 3, 5001);
    assert_scsi_good(
        RUN(host, THIN_LUN, CDB(0x41, 0x08, BE32(7), 0, BE16(2049)), OUT(block, BLOCK)));
    assert_repeated(THIN_LUN, 7, 2049);
    assert_scsi_good(
        RUN(host, FULL_LUN, CDB(0x93, 0, BE64(DISK_BLOCKS - 5), BE32(0)), OUT(block, BLOCK)));
    assert_repeated(FULL_LUN, DISK_BLOCKS - 5, 5);
}

static void write_same_of_zeros_unmaps_only_if_asked(void **state)
{
    (void)state;
    uint8_t zeros[BLOCK] = { 0 };

    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)FULL_LUN; lun++) {
        assert_scsi_good(RUN(host, lun, CDB(0x93, 0, BE64(3), BE32(4099)), OUT(zeros, BLOCK)));
        assert_image_copied(paths[lun], 3 * BLOCK, 4099 * BLOCK, 0, 0, PREFILL);
        assert_true(image_allocated_bytes(paths[lun]) >= DISK_BYTES);
    }
    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)THIN_LUN; lun++) {
        assert_scsi_good(RUN(host, lun, CDB(0x93, 0x09, BE64(3), BE32(5000))));
        assert_image_copied(paths[lun], 3 * BLOCK, 5000 * BLOCK, 0, 0, PREFILL);
        assert_true(image_allocated_bytes(paths[lun]) < DISK_BYTES - 2 * MIB);
    }
}

static void write_same_10_unmaps_too(void **state)
{
    (void)state;
    uint8_t zeros[BLOCK] = { 0 };

    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x41, 0x08, BE32(DISK_BLOCKS - 5)), OUT(zeros, BLOCK)),
                   0x2400, 7, WHOLE_BYTE);
    assert_scsi_good(
        RUN(host, FILE_LUN, CDB(0x41, 0x08, BE32(3), 0, BE16(5000)), OUT(zeros, BLOCK)));
    assert_image_copied(paths[FILE_LUN], 3 * BLOCK, 5000 * BLOCK, 0, 0, PREFILL);
    assert_true(image_allocated_bytes(paths[FILE_LUN]) < DISK_BYTES - 2 * MIB);
}

static void write_same_refuses_what_it_cannot_do(void **state)
{
    (void)state;
    uint8_t *data = new_pattern(4096, FRESH);

    assert_scsi_good(RUN(host, HUGE_LUN, CDB(0x93, 0x09, BE64(0), BE32(65535))));
    assert_bad_cdb(RUN(host, HUGE_LUN, CDB(0x93, 0x09, BE64(0), BE32(65536))), 0x2400, 10,
                   WHOLE_BYTE);
    assert_bad_cdb(RUN(host, HUGE_LUN, CDB(0x93, 0x09, BE64(0), BE32(0))), 0x2400, 10, WHOLE_BYTE);
    assert_bad_cdb(RUN(host, FULL_LUN, CDB(0x93, 0x09, BE64(0), BE32(1))), 0x2400, 1, 3);
    assert_bad_cdb(RUN(host, FILE_LUN, CDB(0x93, 0x19, BE64(0), BE32(1))), 0x2400, 1, 4);
    assert_scsi_sense(RUN(host, FILE_LUN, CDB(0x93, 0, BE64(0), BE32(1)), OUT(data, 256)), 5,
                      0x0e03);
    assert_scsi_sense(RUN(host, FILE_LUN, CDB(0x93, 0, BE64(0), BE32(1)), OUT(data, 4096)), 5,
                      0x0e03);
    assert_image_pattern(paths[FILE_LUN], 0, DISK_BYTES, PREFILL, 0);
}

static struct initiator_result unmap(uint16_t lun, const uint64_t (*ranges)[2], size_t count)
{
    size_t len = 8 + 16 * count;
    uint8_t *list = scratch_alloc(len);

    initiator_put(list, 2, len - 2);
    initiator_put(list + 2, 2, len - 8);
    for (size_t i = 0; i < count; i++) {
        initiator_put(list + 8 + 16 * i, 8, ranges[i][0]);
        initiator_put(list + 16 + 16 * i, 4, ranges[i][1]);
    }
    return RUN(host, lun, CDB(0x42, [7] = BE16(len)), OUT(list, len));
}

static void unmap_makes_holes_that_the_status_shows(void **state)
{
    (void)state;
    const uint64_t ranges[][2] = { { 3072, 1024 }, { 5, 0 }, { 2048, 1024 } };

    for (uint16_t lun = FILE_LUN; lun <= (uint16_t)THIN_LUN; lun++) {
        uint8_t status[256];
        struct initiator_command query = { .lun = lun,
                                           CDB(0x9e, 0x12, BE64(3), BE32(256)),
                                           IN(status, 256) };

        assert_scsi_good(unmap(lun, ranges, 3));
        assert_image_copied(paths[lun], MIB, MIB, 0, 0, PREFILL);
        assert_scsi_good(initiator_run(host, &query));
        assert_bytes(status, BE32(52), BE32(0), BE64(3), BE32(2045), 0, 0, 0, 0, BE64(2048),
                     BE32(2048), 1, 0, 0, 0, BE64(4096), BE32(4096), 0, 0, 0, 0);
    }
}

static void a_bad_unmap_changes_nothing(void **state)
{
    (void)state;
    const uint64_t outside[][2] = { { 0, 8 }, { DISK_BLOCKS - 1, 2 } };
    const uint64_t large[][2] = { { 0, 1048575 }, { 0, 1 }, { 0, 1 } };
    static const uint64_t many[257][2];

    assert_bad_list(unmap(FILE_LUN, outside, 2), 0x2100, 24, WHOLE_BYTE);
    assert_bad_list(unmap(FULL_LUN, outside, 1), 0x2600, 2, WHOLE_BYTE);
    assert_scsi_good(unmap(HUGE_LUN, large, 2));
    assert_bad_list(unmap(HUGE_LUN, large, 3), 0x2600, 48, WHOLE_BYTE);
    assert_scsi_good(unmap(FILE_LUN, many, 256));
    assert_bad_list(unmap(FILE_LUN, many, 257), 0x2600, 2, WHOLE_BYTE);
    assert_image_pattern(paths[FILE_LUN], 0, DISK_BYTES, PREFILL, 0);
    assert_image_pattern(paths[FULL_LUN], 0, DISK_BYTES, PREFILL, 0);
}

static void the_status_of_a_full_or_huge_disk_is_one_run(void **state)
{
    (void)state;
    uint8_t status[64];

    assert_scsi_good(RUN(host, FULL_LUN, CDB(0x9e, 0x12, BE64(1), BE32(64)), IN(status, 64)));
    assert_bytes(status, BE32(20), BE32(0), BE64(1), BE32(DISK_BLOCKS - 1), 0);
    assert_scsi_good(RUN(host, HUGE_LUN, CDB(0x9e, 0x12, BE64(1), BE32(64)), IN(status, 64)));
    /* The longest run that Windows can round up to the granularity of VPD page B0h. */
    assert_bytes(host_vpd_page(host, HUGE_LUN, 0xb0) + 28, BE32(8));
    assert_bytes(status, BE32(20), BE32(0), BE64(1), BE32(0xfffffff8), 1);
    assert_scsi_good(RUN(host, HUGE_LUN, CDB(0x9e, 0x12, BE64(66), BE32(64)), IN(status, 64)));
    assert_bytes(status, BE32(20), BE32(0), BE64(66), BE32(0xfffffff8), 1);
    assert_bad_cdb(RUN(host, FULL_LUN, CDB(0x9e, 0x12, BE64(DISK_BLOCKS), BE32(64))), 0x2100, 2,
                   WHOLE_BYTE);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_pages_say_whether_a_disk_is_thin),
        cmocka_unit_test_setup(write_same_repeats_its_block, prefill),
        cmocka_unit_test_setup(write_same_of_zeros_unmaps_only_if_asked, prefill),
        cmocka_unit_test_setup(write_same_10_unmaps_too, prefill),
        cmocka_unit_test_setup(write_same_refuses_what_it_cannot_do, prefill),
        cmocka_unit_test_setup(unmap_makes_holes_that_the_status_shows, prefill),
        cmocka_unit_test_setup(a_bad_unmap_changes_nothing, prefill),
        cmocka_unit_test(the_status_of_a_full_or_huge_disk_is_one_run),
    };

    return cmocka_run_group_tests(tests, start, stop_daemon);
}
