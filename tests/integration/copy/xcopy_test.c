/* Disk-to-disk copies through the daemon, between two real arrays. */
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/scripted.h"

#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (40 * MIB)
#define SMALL_BYTES (4 * MIB)
#define BEYOND_32_BITS ((UINT64_C(1) << 32) + 2048)
#define PORT_A "iqn.2026-12.org.example:port-a"
#define PORT_B "iqn.2026-12.org.example:port-b"

enum {
    ALPHA = 1,
    BETA,
    FAULTY,
    NOBODY
};
enum {
    SOURCE_SEED = 1,
    PREFILL
};

static struct tgt *alpha, *beta;
static struct tgt_lun source, huge, target, target_4k, read_only, small;
static struct scripted *faulty;
static struct xcopyd *xcopyd;
static struct initiator *host;

static int start_all(void **state)
{
    (void)state;
    alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    source =
        tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    huge =
        tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = BEYOND_32_BITS * 512, .thin = true });
    target = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = PREFILL });
    target_4k =
        tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = SMALL_BYTES, .block_len = 4096 });
    read_only = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = MIB, .read_only = true });
    small = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = SMALL_BYTES });
    faulty = scripted_start();
    const char *faulty_portal = scripted_listen(faulty, (struct scripted_portal){ .group = 1 });
    xcopyd = xcopyd_start("[daemon]\ndevice_timeout = 20\n"
                          "[port 4]\ninitiator = " PORT_A "\n[port 5]\ninitiator = " PORT_B "\n"
                          "[array alpha]\nportal = %s\nports = 4\n[array beta]\nportal = %s\n"
                          "[array faulty]\nportal = %s\n"
                          "[lun 1]\ndevice = @DIR@/1.img\nsize = 1M\n"
                          "[lun 2]\ndevice = @DIR@/2.img\nsize = 1M\n",
                          alpha->portal, beta->portal, faulty_portal);
    host = host_login(xcopyd, NULL);
    host_set_alias(host, 0, ALPHA, alpha->name, alpha->port);
    host_set_alias(host, 0, BETA, beta->name, beta->port);
    host_set_alias(host, 0, FAULTY, "iqn.2026-12.org.example:faulty",
                   (uint16_t)strtoul(strchr(faulty_portal, ':') + 1, NULL, 10));
    return 0;
}

static int stop_all(void **state)
{
    (void)state;
    initiator_logout(host);
    xcopyd_stop(xcopyd);
    scripted_stop(faulty);
    return 0;
}

static int prefill(void **state)
{
    (void)state;
    pattern_write(small.path, 0, SMALL_BYTES, PREFILL);
    pattern_write(target_4k.path, 0, SMALL_BYTES, PREFILL);
    scripted_clear(faulty);
    return 0;
}

static struct view on_alpha(struct tgt_lun lun)
{
    return cscd_disk(ALPHA, lun.number, 0);
}

static struct view on_beta(struct tgt_lun lun)
{
    return cscd_disk(BETA, lun.number, 0);
}

static void one_command_moves_blocks_between_two_arrays(void **state)
{
    (void)state;
    struct view list = hex("07 00 0040 00000000 0000001c 00000000"
                           "e6 00 0000 0001000000000000 0000000000000001 00*8 00 000200"
                           "e6 00 0000 0001000000000000 0000000000000002 00*8 00 000200"
                           "02 00 0018 0000 0001 0000 ffff 0000000000000003 0000000000000009");
    assert_scsi_good(host_out(host, 0, hex("83 00 00*8 0000006c 0000"), list));
    assert_image_copied(target.path, 9 * 512, 65535 * 512, SOURCE_SEED, 3 * 512, PREFILL);
    struct view status = host_in(host, 0, hex("84 00 07 00*7 00000100 0000"), 256);
    assert_hex(status.data, status.len, "00000008 01 0001 00 01fffe00");

    const char *jobs = XCOPYCTL_OK(xcopyd, "--json", "jobs");
    assert_contains(jobs, INITIATOR_DEFAULT_NAME);
    assert_contains(jobs, target.url);
    assert_contains(jobs, "33553920");
    assert_scsi_good(host_out(host, 0, hex("83 00 00*14"), (struct view){ 0 }));
}

static void descriptors_may_come_in_any_order_and_segments_take_effect_in_theirs(void **state)
{
    (void)state;
    struct copy_list list = { .cscds = joined(joined(on_beta(small), cscd_disk(NOBODY, 1, 0)),
                                              on_alpha(source)) };
    list_add_segment(&list, segment_blocks(2, 0, 1, 77, 0));
    /* Each segment reads what the one before has written. */
    for (unsigned i = 1; i < 1024; i++)
        list_add_segment(&list, segment_blocks(0, 0, 1, i - 1, i));
    assert_scsi_good(host_run_list(host, 0, &list));
    for (uint64_t i = 0; i < 1024; i += 93)
        assert_image_pattern(small.path, i * 512, 512, SOURCE_SEED, 77 * 512);
    assert_image_pattern(small.path, 1024 * 512, MIB, PREFILL, 1024 * 512);
}

static void block_sizes_mix_and_dc_says_whose_blocks_are_counted(void **state)
{
    (void)state;
    assert_scsi_good(host_copy(host, 0, on_alpha(source), on_beta(target_4k), 4104, 1, 2));
    assert_image_copied(target_4k.path, 8192, 4104 * 512, SOURCE_SEED, 512, PREFILL);

    struct copy_list list = one_segment(on_beta(target_4k), on_beta(small), 24, 2, 5);
    list.segments = with_byte(list.segments, 1, 0x02);
    assert_scsi_good(host_run_list(host, 0, &list));
    assert_image_copied(small.path, 5 * 512, 24 * 512, SOURCE_SEED, 512, PREFILL);

    assert_scsi_sense(host_copy(host, 0, on_alpha(source), on_beta(target_4k), 9, 0, 0), 0x0a,
                      0x260a);
    assert_scsi_sense(
        host_copy(host, 0, on_alpha(source), cscd_disk(BETA, target_4k.number, 512), 8, 0, 0), 0x0a,
        0x0d03);
    assert_scsi_sense(host_copy(host, 0, on_alpha(source), cscd_disk(BETA, 0, 0), 8, 0, 0), 0x0a,
                      0x0d03);
    assert_image_pattern(target_4k.path, 0, 8192, PREFILL, 0);
}

static void byte_offsets_keep_the_rest_of_their_blocks(void **state)
{
    (void)state;
    struct copy_list list = {
        .cscds = joined(on_alpha(source), on_beta(target_4k)),
        .segments =
            hex("0a 00 001c 0000 0001 00200001 0000000000000001 0000000000000002 0005 0ffb")
    };
    assert_scsi_good(host_run_list(host, 0, &list));
    assert_image_copied(target_4k.path, 8192 + 4091, 2 * MIB + 1, SOURCE_SEED, 517, PREFILL);
}

static void addresses_have_64_bits_and_do_not_wrap(void **state)
{
    (void)state;
    uint64_t lba = (UINT64_C(1) << 32) - 1024;
    assert_scsi_good(host_copy(host, 0, on_alpha(source), on_alpha(huge), 2048, 0, lba));
    assert_image_pattern(huge.path, lba * 512, MIB, SOURCE_SEED, 0);
    assert_image_pattern(huge.path, lba * 512 + MIB, 4096, 0, 0);
    assert_image_pattern(huge.path, 0, MIB, 0, 0);
    assert_scsi_good(host_copy(host, 0, on_alpha(huge), on_beta(small), 2048, lba, 1));
    assert_scsi_sense(host_copy(host, 0, on_alpha(source), on_beta(small), 2, 0, UINT64_MAX), 0x0a,
                      0);
    assert_scsi_sense(host_copy(host, 0, on_alpha(huge), on_beta(small), 2, BEYOND_32_BITS - 1, 0),
                      0x0a, 0);
    assert_image_copied(small.path, 512, MIB, SOURCE_SEED, 0, PREFILL);
}

static void the_longest_segment_works_and_a_longer_one_is_refused(void **state)
{
    (void)state;
    struct copy_list list = {
        .cscds = on_alpha(huge),
        .segments =
            hex("0a 00 001c 0000 0000 10000000 0000000001000000 0000000002000000 00000000")
    };
    uint64_t last = UINT64_C(0x1000000) * 512 + 256 * MIB - 4096;
    pattern_write(huge.path, last, 8192, SOURCE_SEED);
    assert_scsi_good(host_run_list(host, 0, &list));
    assert_image_pattern(huge.path, last + UINT64_C(0x1000000) * 512, 4096, SOURCE_SEED, last);
    assert_image_pattern(huge.path, last + UINT64_C(0x1000000) * 512 + 4096, 4096, 0, 0);
    list.segments = with_byte(list.segments, 11, 0x01);
    assert_scsi_sense(host_run_list(host, 0, &list), 0x05, 0x2600);
}

static void a_thin_source_leaves_zeros_and_a_thin_destination(void **state)
{
    (void)state;
    struct tgt_lun thin = tgt_add_disk(
        beta, (struct tgt_disk){ .size_bytes = 16 * MIB, .seed = PREFILL, .thin = true });
    pattern_write(huge.path, GIB + 5 * MIB, MIB, SOURCE_SEED);
    assert_scsi_good(host_copy(host, 0, on_alpha(huge), on_beta(thin), 32768, GIB / 512, 0));
    assert_image_copied(thin.path, 5 * MIB, MIB, SOURCE_SEED, GIB + 5 * MIB, 0);
    assert_in_range(image_allocated_bytes(thin.path), MIB, 2 * MIB);
}

/* Both arrays serve one file, so all that links its two names is their designator. */
static void an_overlap_gives_memmove_in_both_directions_and_by_two_names(void **state)
{
    (void)state;
    tgt_admin(alpha, "--op new --mode logicalunit --tid 1 --lun 9 -b %s", target.path);
    tgt_admin(beta, "--op new --mode logicalunit --tid 1 --lun 9 -b %s", target.path);
    for (uint64_t alias = ALPHA; alias <= BETA; alias++) {
        struct view one = cscd_disk(BETA, 9, 0), other = cscd_disk(alias, 9, 0);
        pattern_write(target.path, 0, DISK_BYTES, SOURCE_SEED);
        assert_scsi_good(host_copy(host, 0, one, other, 49152, 1, 6000));
        assert_image_copied(target.path, 6000 * 512, 24 * MIB, SOURCE_SEED, 512, SOURCE_SEED);
        assert_scsi_good(host_copy(host, 0, other, one, 49152, 6000, 1));
        assert_image_pattern(target.path, 0, 24 * MIB + 512, SOURCE_SEED, 0);
    }
}

static void the_relative_port_picks_the_initiator_port(void **state)
{
    (void)state;
    assert_scsi_good(host_copy(host, 0, with_byte(on_alpha(source), 3, 4),
                               with_byte(on_beta(small), 3, 5), 8, 0, 0));
    assert_image_copied(small.path, 0, 4096, SOURCE_SEED, 0, PREFILL);
    assert_contains(tgt_admin(beta, "--op show --mode conn --tid 1"), PORT_B);
    /* A port that the array is not reached through, a target port, and no port at all. */
    static const uint8_t unsuitable[] = { 5, 1, 9 };
    for (size_t i = 0; i < sizeof(unsuitable); i++)
        assert_scsi_sense(host_copy(host, 0, with_byte(on_alpha(source), 3, unsuitable[i]),
                                    on_beta(small), 8, 0, 0),
                          0x0a, 0x0d02);
    assert_lacks(tgt_admin(alpha, "--op show --mode conn --tid 1"), PORT_B);
}

static void the_same_copy_works_on_the_source_the_destination_and_lun_0(void **state)
{
    (void)state;
    const char *from = scratch_text("%s/1.img", xcopyd->dir),
               *to = scratch_text("%s/2.img", xcopyd->dir);
    struct view one = host_cscd(host, 1, 0), two = host_cscd(host, 2, 0);
    pattern_write(from, 0, MIB, SOURCE_SEED);
    for (uint16_t lun = 0; lun < 3; lun++) {
        pattern_write(to, 0, MIB, PREFILL);
        assert_scsi_good(host_copy(host, lun, one, two, 100, lun, 7));
        assert_image_copied(to, 7 * 512, 100 * 512, SOURCE_SEED, lun * 512U, PREFILL);
    }
    struct copy_list to_the_receiver = { .cscds = one,
                                         .segments = segment_blocks(0, 0xffff, 2048, 0, 0) };
    assert_scsi_sense(host_run_list(host, 0, &to_the_receiver), 0x0a, 0x0d02);
    assert_scsi_good(host_run_list(host, 2, &to_the_receiver));
    assert_images_equal(from, 0, to, 0, MIB);

    /* A prefix, nothing, another code set, type or association, and too long. */
    static const uint8_t near_misses[][2] = { { 7, 8 },    { 7, 0 },  { 4, 2 }, { 5, 0x02 },
                                              { 5, 0x13 }, { 7, 17 }, { 7, 21 } };
    for (size_t i = 0; i < COUNT_OF(near_misses); i++)
        assert_scsi_status(
            host_copy(host, 0, one, with_byte(two, near_misses[i][0], near_misses[i][1]), 1, 5, 0),
            0x02);
    assert_images_equal(from, 0, to, 0, MIB);
}

static void an_absent_device_is_named_by_its_descriptor(void **state)
{
    (void)state;
    const struct view absent[] = { cscd_disk(NOBODY, 1, 0), cscd_disk(BETA, 77, 0),
                                   with_byte(on_beta(small), 1, 0x20) };
    for (size_t i = 0; i < COUNT_OF(absent); i++) {
        struct initiator_result result = host_copy(host, 0, on_alpha(source), absent[i], 8, 0, 0);
        assert_hex(result.sense, result.sense_len, "70 00 0a 00000000 0a 00000000 0d02 00 800030");
    }
    size_t log_len = strlen(xcopyd_log(xcopyd));
    for (int i = 0; i < 500; i++)
        assert_scsi_sense(host_copy(host, 0, absent[0], absent[0], 8, 0, 0), 0x0a, 0x0d02);
    assert_in_range(strlen(xcopyd_log(xcopyd)) - log_len, 0, 20000);
}

static void the_device_s_own_answer_reaches_the_caller(void **state)
{
    (void)state;
    struct initiator_result result =
        host_copy(host, 0, on_alpha(source), on_beta(read_only), 8, 0, 0);
    assert_hex(result.sense, result.sense_len,
               "70 00 0a 00000000 1d 00 12 0000 0d01 00 800030  02 70 00 07 00000000 0a 00000000 "
               "2700 00000000");

    struct initiator *other = host_connect(beta->port, beta->name, NULL);
    initiator_clear_attentions(other, (uint16_t)small.number);
    assert_scsi_good(host_out(other, (uint16_t)small.number, hex("16 00*5"), (struct view){ 0 }));
    result = host_copy(host, 0, on_alpha(source), on_beta(small), 8, 0, 0);
    assert_hex(result.sense, result.sense_len,
               "70 00 0a 00000000 0b 00 12 0000 0d01 00 800030  18");
    assert_scsi_good(host_out(other, (uint16_t)small.number, hex("17 00*5"), (struct view){ 0 }));
    initiator_logout(other);
}

static void a_medium_error_midway_gives_segment_residual_and_details(void **state)
{
    (void)state;
    pattern_fill(scripted_disk(faulty), 4 * MIB, SOURCE_SEED, 0);
    /* Its transfer limit of 512 blocks makes the second read of the second segment start at 200h.
     */
    const uint8_t *const reads[] = { hex("88 00 0000000000000200").data,
                                     hex("28 00 00000200").data };
    for (size_t i = 0; i < 2; i++)
        SCRIPT(faulty, .cdb = { reads[i], i ? 6 : 10 }, .times = SCRIPTED_FOREVER, .status = 0x02,
               .sense = hex("72 03 1100 00000000"));
    struct copy_list list = one_segment(cscd_disk(FAULTY, 1, 512), on_beta(small), 8, 0, 8000);
    list.id = 9;
    list_add_segment(&list, segment_blocks(0, 1, 1000, 0, 0));
    struct initiator_result result = host_run_list(host, 0, &list);
    const char *sense = "f0 00 0a 000001e8 13 12 00 0001 0d01 00 800010  02 72 03 1100 00000000";
    assert_hex(result.sense, result.sense_len, "%s", sense);
    assert_image_pattern(small.path, 0, 512 * 512, SOURCE_SEED, 0);

    struct view reply = host_in(host, 0, hex("84 00 09 00*7 00000100 0000"), 256);
    assert_hex(reply.data, reply.len, "00000008 02 0002 00 00041000");
    reply = host_in(host, 0, hex("84 04 09 00*7 00000100 0000"), 256);
    assert_hex(reply.data, reply.len, "00000053 00*52 02 00 001b %s", sense);
    assert_contains(XCOPYCTL_OK(xcopyd, "--json", "jobs"), "unrecovered read error");
}

static void a_short_read_fails_that_copy_only(void **state)
{
    (void)state;
    SCRIPT(faulty, .cdb = hex("88"), .times = SCRIPTED_FOREVER, .act = ACT_SHORT);
    SCRIPT(faulty, .cdb = hex("28"), .times = SCRIPTED_FOREVER, .act = ACT_SHORT);
    assert_scsi_sense(host_copy(host, 0, cscd_disk(FAULTY, 1, 0), on_beta(small), 8, 0, 0), 0x0a,
                      0x0d04);
    assert_image_pattern(small.path, 2048, MIB, PREFILL, 2048);
    assert_scsi_good(host_copy(host, 0, on_alpha(source), on_beta(small), 8, 0, 0));
    assert_image_copied(small.path, 0, 4096, SOURCE_SEED, 0, PREFILL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(one_command_moves_blocks_between_two_arrays, prefill, NULL),
        cmocka_unit_test_setup_teardown(
            descriptors_may_come_in_any_order_and_segments_take_effect_in_theirs, prefill, NULL),
        cmocka_unit_test_setup_teardown(block_sizes_mix_and_dc_says_whose_blocks_are_counted,
                                        prefill, NULL),
        cmocka_unit_test_setup_teardown(byte_offsets_keep_the_rest_of_their_blocks, prefill, NULL),
        cmocka_unit_test_setup_teardown(addresses_have_64_bits_and_do_not_wrap, prefill, NULL),
        cmocka_unit_test_setup_teardown(the_longest_segment_works_and_a_longer_one_is_refused,
                                        prefill, NULL),
        cmocka_unit_test_setup_teardown(a_thin_source_leaves_zeros_and_a_thin_destination, prefill,
                                        NULL),
        cmocka_unit_test_setup_teardown(
            an_overlap_gives_memmove_in_both_directions_and_by_two_names, prefill, NULL),
        cmocka_unit_test_setup_teardown(the_relative_port_picks_the_initiator_port, prefill, NULL),
        cmocka_unit_test_setup_teardown(the_same_copy_works_on_the_source_the_destination_and_lun_0,
                                        prefill, NULL),
        cmocka_unit_test_setup_teardown(an_absent_device_is_named_by_its_descriptor, prefill, NULL),
        cmocka_unit_test_setup_teardown(the_device_s_own_answer_reaches_the_caller, prefill, NULL),
        cmocka_unit_test_setup_teardown(a_medium_error_midway_gives_segment_residual_and_details,
                                        prefill, NULL),
        cmocka_unit_test_setup_teardown(a_short_read_fails_that_copy_only, prefill, NULL),
    };
    return cmocka_run_group_tests(tests, start_all, stop_all);
}
