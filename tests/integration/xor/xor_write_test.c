/* XDWRITE, XDREAD, XPWRITE and XDWRITEREAD, and the data that waits for XDREAD. */
#include "tests/integration/xor/xor_cdbs.h"

#define DISK_BYTES (5 * MIB)

static struct xcopyd *daemon_;
static struct initiator *host;
static struct disk small, large, local; /* 512 and 4096 on tgt, and a file */
static const size_t forms[] = { 10, 32 };

static int start(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(NULL);
    small = disk_on_tgt(array, DISK_BYTES, 512, 1);
    large = disk_on_tgt(array, DISK_BYTES, 4096, 2);
    local = disk_in_file(3, DISK_BYTES, 512, 3);
    daemon_ = xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n"
                           "[lun 4]\ndevice = %s\nread_only = yes\n",
                           small.url, large.url, local.url, disk_in_file(4, MIB, 512, 4).url);
    return 0;
}

static int stop(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    return 0;
}

static int log_in(void **state)
{
    (void)state;
    host = host_login(daemon_, NULL);
    return 0;
}

static int log_out(void **state)
{
    (void)state;
    initiator_logout(host);
    assert_disk(&small);
    assert_disk(&large);
    assert_disk(&local);
    return 0;
}

/* Updates the model, and returns old XOR new. */
static const uint8_t *model_xdwrite(struct extent extent, uint8_t flags, const uint8_t *data)
{
    uint8_t *difference = copy_of(extent_model(extent), extent_len(extent));

    xor_bytewise(difference, data, extent_len(extent));
    if (!(flags & DISABLE_WRITE))
        memcpy(extent_model(extent), data, extent_len(extent));
    return difference;
}

static const uint8_t *xdwrite(size_t form, uint8_t flags, struct extent extent)
{
    const uint8_t *data = fresh_data(extent_len(extent));

    assert_scsi_good(host_run(host, plain(XDWRITE, form, flags, extent, data, NULL)));
    return model_xdwrite(extent, flags, data);
}

static void for_each_form(void (*check)(size_t form, uint8_t flags, struct extent extent))
{
    const struct disk *disks[] = { &small, &large, &local };

    for (size_t i = 0; i < 12; i++) {
        struct extent extent = { disks[i % 3], 11 + 29 * i, (uint32_t)(1 + 3 * i) };
        check(forms[i / 3 % 2], i < 6 ? 0 : FUA, extent);
    }
}

static void check_xdwrite(size_t form, uint8_t flags, struct extent extent)
{
    assert_xdread(host, form, extent, xdwrite(form, flags, extent));
    assert_xdread(host, form, extent, xdwrite(form, flags | DISABLE_WRITE, extent));
    assert_nothing_kept(host, extent);
}

static void xdwrite_keeps_the_difference_for_one_xdread(void **state)
{
    (void)state;
    for_each_form(check_xdwrite);
}

static void check_xdwriteread(size_t form, uint8_t flags, struct extent extent)
{
    size_t len = extent_len(extent);

    for (int disabled = 0; disabled < 2; disabled++, flags |= DISABLE_WRITE) {
        uint8_t *data = fresh_data(len), *got = scratch_alloc(len);
        assert_scsi_good(host_run(host, plain(XDWRITEREAD, form, flags, extent, data, got)));
        assert_same_bytes(got, model_xdwrite(extent, flags, data), len);
    }
    assert_nothing_kept(host, extent);
}

static void xdwriteread_returns_the_difference(void **state)
{
    (void)state;
    for_each_form(check_xdwriteread);
}

static void check_xpwrite(size_t form, uint8_t flags, struct extent extent)
{
    const uint8_t *data = fresh_data(extent_len(extent));

    assert_scsi_good(host_run(host, plain(XPWRITE, form, flags, extent, data, NULL)));
    xor_bytewise(extent_model(extent), data, extent_len(extent));
}

static void xpwrite_xors_into_the_disk(void **state)
{
    (void)state;
    for_each_form(check_xpwrite);
}

static void overlapping_xpwrites_of_two_hosts_all_count(void **state)
{
    (void)state;
    struct initiator *hosts[2] = { host, host_login(daemon_, HOST_NAME("other")) };
    uint32_t tags[40];

    for (size_t i = 0; i < COUNT_OF(tags); i++) {
        struct extent extent = { &small, 100 + i % 7, 16 };
        const uint8_t *data = fresh_data(extent_len(extent));
        tags[i] = host_send(hosts[i % 2], plain(XPWRITE, 10, 0, extent, data, NULL));
        xor_bytewise(extent_model(extent), data, extent_len(extent));
    }
    for (size_t i = 0; i < COUNT_OF(tags); i++)
        assert_scsi_good(initiator_collect(hosts[i % 2], tags[i]));
    initiator_logout(hosts[1]);
}

static void xdread_takes_parts_and_prefers_the_exact_range(void **state)
{
    (void)state;
    struct extent wide = { &small, 40, 8 }, narrow = { &small, 42, 2 };
    const uint8_t *first = xdwrite(10, 0, wide), *second = xdwrite(10, 0, narrow);
    const uint8_t *third = xdwrite(10, 0, narrow);

    assert_nothing_kept(host, (struct extent){ &small, 39, 2 });
    assert_nothing_kept(host, (struct extent){ &small, 47, 2 });
    assert_xdread(host, 10, narrow, second);
    assert_xdread(host, 10, narrow, third);
    assert_xdread(host, 10, narrow, first + 2 * 512);
    assert_nothing_kept(host, wide);
    assert_xdread(host, 10, (struct extent){ &small, 44, 4 }, first + 4 * 512);
    assert_xdread(host, 10, (struct extent){ &small, 40, 2 }, first);
    assert_nothing_kept(host, (struct extent){ &small, 40, 1 });
}

static void kept_data_belongs_to_its_nexus_and_unit(void **state)
{
    (void)state;
    struct initiator *other = host_login(daemon_, NULL);
    struct extent extent = { &small, 7, 3 };
    const uint8_t *difference = xdwrite(10, 0, extent);

    assert_nothing_kept(other, extent);
    assert_nothing_kept(host, (struct extent){ &local, 7, 3 });
    assert_int_equal(initiator_manage(other, ABORT_TASK_SET, 1, 0), 0);
    initiator_logout(other);
    assert_xdread(host, 10, extent, difference);
}

static void a_reset_or_an_abort_of_the_task_set_drops_kept_data(void **state)
{
    (void)state;
    const int functions[] = { LUN_RESET, ABORT_TASK_SET };
    struct extent extent = { &small, 7, 3 };

    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        xdwrite(10, 0, extent);
        assert_int_equal(initiator_manage(host, functions[i], 1, 0), 0);
        initiator_clear_attentions(host, 1);
        assert_nothing_kept(host, extent);
    }
}

static struct initiator_result try_xdwrite(struct initiator *by, uint8_t flags,
                                           struct extent extent)
{
    static uint8_t zeros[4 * MIB + 4096];

    return host_run(by, plain(XDWRITE, 32, flags, extent, zeros, NULL));
}

static void a_nexus_keeps_256_results_over_all_units(void **state)
{
    (void)state;
    for (uint64_t i = 0; i < 256; i++)
        assert_scsi_good(try_xdwrite(host, DISABLE_WRITE, (struct extent){ &local, i, 1 }));
    assert_scsi_sense(try_xdwrite(host, 0, (struct extent){ &small, 0, 1 }), 5, 0x5501);
    assert_xdread(host, 10, (struct extent){ &local, 200, 1 }, model_at(&local, 200));
    assert_scsi_good(try_xdwrite(host, DISABLE_WRITE, (struct extent){ &small, 0, 1 }));
}

static void kept_bytes_are_bounded_and_starve_nobody(void **state)
{
    (void)state;
    struct extent most = { &local, 0, 4 * MIB / 512 }, least = { &local, 0, 1 };
    struct initiator *hoarders[4];

    for (size_t i = 0; i < COUNT_OF(hoarders); i++) {
        hoarders[i] = host_login(daemon_, NULL);
        for (int result = 0; result < 4; result++)
            assert_scsi_good(try_xdwrite(hoarders[i], DISABLE_WRITE, most));
        assert_scsi_sense(try_xdwrite(hoarders[i], 0, least), 5, 0x5501);
    }
    assert_scsi_sense(try_xdwrite(host, 0, least), 5, 0x5501);
    check_xpwrite(10, 0, least);

    for (size_t i = 0; i < COUNT_OF(hoarders); i++)
        initiator_logout(hoarders[i]);
    assert_scsi_good(try_xdwrite(host, DISABLE_WRITE, most));
}

static void the_advertised_length_works_and_one_more_does_not(void **state)
{
    (void)state;
    const enum xor_kind kinds[] = { XDWRITE, XPWRITE, XDREAD, XDWRITEREAD };
    const uint8_t *limits = host_vpd_page(host, 2, 0xb0);

    struct extent most = { &large, 1, (uint32_t)initiator_get(limits + 16, 4) };
    assert_int_equal(most.blocks, 1024);
    assert_xdread(host, 10, most, xdwrite(10, 0, most));
    check_xpwrite(32, 0, most);
    check_xdwriteread(32, 0, most);

    most.blocks++;
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        assert_scsi_points(host_run(host, plain(kinds[i], 10, 0, most, NULL, NULL)), 5, 0x2400, 7);
        assert_scsi_points(host_run(host, plain(kinds[i], 32, 0, most, NULL, NULL)), 5, 0x2400, 28);
    }
}

static void bad_cdbs_change_nothing(void **state)
{
    (void)state;
    const enum xor_kind kinds[] = { XDWRITE, XPWRITE, XDREAD, XDWRITEREAD };
    struct extent past = { &small, DISK_BYTES / 512 - 1, 2 }, wraps = { &small, UINT64_MAX, 2 };
    struct extent fine = { &small, 0, 2 }, empty = { &small, 0, 0 };

    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        enum xor_kind kind = kinds[i];
        uint8_t *out = kind == XDREAD ? NULL : fresh_data(1024);
        uint8_t *in = kind == XDREAD || kind == XDWRITEREAD ? fresh_data(1024) : NULL;

        assert_scsi_sense(host_run(host, plain(kind, 10, 0, past, out, in)), 5, 0x2100);
        assert_scsi_sense(host_run(host, plain(kind, 32, 0, wraps, out, in)), 5, 0x2100);
        assert_scsi_points(host_run(host, plain(kind, 10, 0x20, fine, out, in)), 5, 0x2400, 1);
        assert_scsi_points(host_run(host, plain(kind, 32, 0x01, fine, out, in)), 5, 0x2400, 10);
        assert_scsi_good(host_run(host, plain(kind, 10, 0, empty, NULL, NULL)));

        struct initiator_command cut = plain(kind, 10, 0, fine, out, in);
        *(in ? &cut.in_len : &cut.out_len) = 512;
        assert_scsi_sense(initiator_run(host, &cut), 5, 0x0e03);
    }
}

static void protection_and_reservations_apply(void **state)
{
    (void)state;
    const enum xor_kind kinds[] = { XDWRITE, XPWRITE, XDWRITEREAD };
    struct initiator *holder = host_login(daemon_, HOST_NAME("holder"));
    struct disk read_only = { .lun = 4, .block_len = 512 };
    struct extent locked = { &read_only, 0, 1 }, extent = { &small, 3, 1 };
    const uint8_t *difference = xdwrite(10, 0, extent), *data = fresh_data(512);

    host_reserve(holder, 1, WRITE_EXCLUSIVE);
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        uint8_t *in = kinds[i] == XDWRITEREAD ? scratch_alloc(512) : NULL;
        assert_int_equal(host_run(host, plain(kinds[i], 10, 0, locked, data, in)).key, 7);
        assert_scsi_status(host_run(host, plain(kinds[i], 32, 0, extent, data, in)), 0x18);
    }
    assert_xdread(host, 10, extent, difference);
    host_unregister(holder, 1);
    initiator_logout(holder);
}

static void select_xor_disabled(bool disabled)
{
    uint8_t page[64];
    struct initiator_command sense = {
        .lun = 1, .cdb = { 0x1a, 0x08, 0x10, 0, 64 }, .in = page, .in_len = 64
    };
    struct initiator_command select = {
        .lun = 1, .cdb = { 0x15, 0x10, 0, 0, 28 }, .out = page, .out_len = 28
    };

    assert_scsi_good(initiator_run(host, &sense));
    assert_int_equal(initiator_get(page + 8, 4), 4 * MIB / 512);
    memset(page, 0, 4);
    page[6] = disabled ? 0x02 : 0;
    assert_scsi_good(initiator_run(host, &select));
}

static void the_mode_page_can_disable_xor(void **state)
{
    (void)state;
    struct extent extent = { &small, 0, 1 };

    select_xor_disabled(true);
    assert_scsi_sense(try_xdwrite(host, 0, extent), 5, 0x2000);
    assert_scsi_sense(host_run(host, from_sources(REBUILD, 16, 0, extent, SOURCES({ .alias = 1 }))),
                      5, 0x2000);
    check_xpwrite(10, 0, (struct extent){ &local, 0, 1 });
    select_xor_disabled(false);
    check_xpwrite(10, 0, extent);
}

static uint64_t reported_cdb_len(uint8_t opcode, uint8_t action)
{
    uint8_t reply[128];
    struct initiator_command report = {
        .lun = 1,
        .cdb = { 0xa3, 0x0c, action ? 2 : 1, opcode, 0, action, [9] = sizeof(reply) },
        .in = reply,
        .in_len = sizeof(reply),
    };

    assert_scsi_good(initiator_run(host, &report));
    assert_int_equal(reply[1] & 0x07, 3);
    return initiator_get(reply + 2, 2);
}

static void each_ratified_form_is_reported(void **state)
{
    (void)state;
    for (uint8_t opcode = 0x50; opcode <= 0x53; opcode++)
        assert_int_equal(reported_cdb_len(opcode, 0), 10);
    for (uint8_t opcode = 0x80; opcode <= 0x82; opcode++)
        assert_int_equal(reported_cdb_len(opcode, 0), 16);
    for (uint8_t action = 1; action <= 8; action++)
        assert_int_equal(reported_cdb_len(0x7f, action), action == 8 ? 64 : 32);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, log_in, log_out)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(xdwrite_keeps_the_difference_for_one_xdread),
        TEST(xdwriteread_returns_the_difference),
        TEST(xpwrite_xors_into_the_disk),
        TEST(overlapping_xpwrites_of_two_hosts_all_count),
        TEST(xdread_takes_parts_and_prefers_the_exact_range),
        TEST(kept_data_belongs_to_its_nexus_and_unit),
        TEST(a_reset_or_an_abort_of_the_task_set_drops_kept_data),
        TEST(a_nexus_keeps_256_results_over_all_units),
        TEST(kept_bytes_are_bounded_and_starve_nobody),
        TEST(the_advertised_length_works_and_one_more_does_not),
        TEST(bad_cdbs_change_nothing),
        TEST(protection_and_reservations_apply),
        TEST(the_mode_page_can_disable_xor),
        TEST(each_ratified_form_is_reported),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
