/* Copying by token: the data, the formats on the wire, and the limits of VPD page 8Fh. */
#include "tests/integration/tokens/token_cdbs.h"
#include "tests/lib/fakes/dice.h"

#define DISK_BYTES (4 * MIB)
#define HUGE_LUN 5
#define HUGE_LBA ((UINT64_C(1) << 32) - 3)

static struct xcopyd *daemon_;
static struct initiator *host;
static struct disk small, large, other_small, local; /* the first two on one array */
static struct disk *const disks[] = { &small, &large, &other_small, &local };
static const char *huge_path;

static int start(void **state)
{
    (void)state;
    struct tgt *alpha = tgt_start(NULL), *beta = tgt_start(NULL);
    small = disk_on_tgt(alpha, DISK_BYTES, 512, 1);
    large = disk_on_tgt(alpha, DISK_BYTES, 4096, 2);
    other_small = disk_on_tgt(beta, DISK_BYTES, 512, 3);
    other_small.lun = 3;
    local = disk_in_file(4, DISK_BYTES, 4096, 4);
    huge_path = scratch_path("huge.img");
    pattern_create(huge_path, 2049 * GIB, 0);
    daemon_ = xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n"
                           "[lun 4]\ndevice = %s\nblock_size = 4096\n[lun 5]\ndevice = %s\n",
                           small.url, large.url, other_small.url, local.url, huge_path);
    host = host_login(daemon_, NULL);
    return 0;
}

static int stop(void **state)
{
    (void)state;
    initiator_logout(host);
    xcopyd_stop(daemon_);
    return 0;
}

static int check_disks(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(disks); i++)
        assert_disk(disks[i]);
    return 0;
}

static void a_file_is_copied_between_arrays_as_windows_does_it(void **state)
{
    (void)state;
    struct initiator_command read = populate(1, 0, RANGES({ 4000, 2048 }, { 8, 4000 - 8 }));
    assert_scsi_good(initiator_run(host, &read));
    struct information made = information_on(host, read);
    assert_int_equal(made.state, STATE_DONE);
    assert_int_equal(made.blocks, 6040);

    struct initiator_command rest = write_using(made.token, 2048, 3, 0, RANGES({ 2148, 3992 }));
    assert_scsi_good(host_run(host, write_using(made.token, 0, 3, 0, RANGES({ 100, 2048 }))));
    assert_scsi_good(initiator_run(host, &rest));
    memcpy(model_at(&other_small, 100), model_at(&small, 4000), 2048 * 512);
    memcpy(model_at(&other_small, 2148), model_at(&small, 8), 3992 * 512);

    struct information written = information_on(host, rest);
    assert_int_equal(written.state, STATE_DONE);
    assert_int_equal(written.blocks, 3992);
    assert_null(written.token);
    assert_contains(XCOPYCTL_OK(daemon_, "--json", "jobs"), "\"token\"");
}

/* Ranges that do not overlap, in a random order; some are empty. */
static struct ranges random_ranges(struct dice *dice, const struct disk *disk, uint64_t first_byte)
{
    const uint64_t slots = 8, slot_blocks = 64 * KIB / disk->block_len;
    size_t count = 1 + dice_below(dice, slots);
    uint64_t start = dice_below(dice, slots), stride = 1 + 2 * dice_below(dice, 4);
    struct range *items = scratch_alloc(count * sizeof(*items));

    for (size_t i = 0; i < count; i++) {
        uint64_t slot = (start + i * stride) % slots, gap = dice_below(dice, 3);
        uint64_t most = dice_below(dice, 3) ? slot_blocks - gap : 4;
        items[i].lba = first_byte / disk->block_len + slot * slot_blocks + gap;
        items[i].blocks = (uint32_t)dice_below(dice, most) + (i == 0);
    }
    return (struct ranges){ items, count };
}

static size_t gather(const struct disk *disk, struct ranges ranges, uint8_t *out)
{
    size_t len = 0;

    for (const struct range *range = ranges.items; range < ranges.items + ranges.count; range++) {
        memcpy(out + len, model_at(disk, range->lba), (size_t)range->blocks * disk->block_len);
        len += (size_t)range->blocks * disk->block_len;
    }
    return len;
}

/* Returns how many blocks of the ranges were left without data. */
static uint64_t scatter(const struct disk *disk, struct ranges ranges, const uint8_t *data,
                        uint64_t *blocks)
{
    uint64_t left = *blocks, shortfall = 0;

    for (const struct range *range = ranges.items; range < ranges.items + ranges.count; range++) {
        uint64_t taken = min_u64(left, range->blocks);
        memcpy(model_at(disk, range->lba), data, taken * disk->block_len);
        data += taken * disk->block_len;
        left -= taken;
        shortfall += range->blocks - taken;
    }
    *blocks -= left;
    return shortfall;
}

static void random_ranges_offsets_and_block_sizes_match_a_model(void **state)
{
    (void)state;
    static uint8_t data[MIB];
    struct dice dice = { 6 };

    for (size_t round = 0; round < 96; round++) {
        const struct disk *from = disks[round % 4], *to = disks[round / 4 % 4];
        struct ranges source = random_ranges(&dice, from, 0),
                      target = random_ranges(&dice, to, MIB);
        memset(data, 0, sizeof(data));
        uint64_t blocks = round_up(gather(from, source, data), to->block_len) / to->block_len;
        uint64_t offset = dice_below(&dice, 2) ? dice_below(&dice, blocks) : 0;
        struct initiator_command write =
            write_using(make_token(host, from->lun, source), offset, to->lun, 0, target);

        struct initiator_result result = initiator_run(host, &write);
        struct information information = information_on(host, write);
        blocks -= offset;
        if (scatter(to, target, data + offset * to->block_len, &blocks) > 0) {
            assert_scsi_sense(result, 0xa, 0x0d04);
            assert_int_equal(sense_information(result), blocks);
            assert_int_equal(information.state, STATE_PARTIAL);
        } else {
            assert_scsi_good(result);
            assert_int_equal(information.state, STATE_DONE);
        }
        assert_int_equal(information.blocks, blocks);
        assert_disk(to);
    }
}

static void the_offset_must_lie_inside_the_token(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 9 }));

    assert_scsi_points(host_run(host, write_using(token, 2, 2, 0, RANGES({ 7, 1 }))), 5, 0x2600, 8);
    assert_scsi_points(host_run(host, write_using(token, 9, 3, 0, RANGES({ 7, 1 }))), 5, 0x2600, 8);
    assert_scsi_points(host_run(host, write_using(token, 1ULL << 55, 3, 0, RANGES({ 7, 1 }))), 5,
                       0x2600, 8);
    assert_scsi_good(host_run(host, write_using(token, 1, 2, 0, RANGES({ 7, 1 }))));
    memset(model_at(&large, 7), 0, 4096);
    memcpy(model_at(&large, 7), model_at(&small, 8), 512);
}

static void the_zero_token_writes_zeros(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT_OF(disks); i++) {
        struct initiator_command write =
            write_using(zero_token, 12345, disks[i]->lun, DEL_TKN, RANGES({ 600, 301 }, { 3, 1 }));
        assert_scsi_good(initiator_run(host, &write));
        assert_int_equal(information_on(host, write).blocks, 302);
        memset(model_at(disks[i], 600), 0, 301 * disks[i]->block_len);
        memset(model_at(disks[i], 3), 0, disks[i]->block_len);
    }
}

static void both_commands_run_in_the_background(void **state)
{
    (void)state;
    const uint8_t *token = token_from(host, populate(2, IMMED, RANGES({ 5, 700 })));
    struct initiator_command write = write_using(token, 0, 3, IMMED, RANGES({ 1, 5600 }));

    assert_scsi_good(initiator_run(host, &write));
    struct information information = await_ending(host, write);
    assert_int_equal(information.state, STATE_DONE);
    assert_int_equal(information.blocks, 5600);
    memcpy(model_at(&other_small, 1), model_at(&large, 5), 5600 * 512);
}

static void a_write_over_its_own_source_is_refused_whole(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 100, 50 }));

    assert_scsi_points(host_run(host, write_using(token, 0, 1, 0, RANGES({ 0, 10 }, { 149, 40 }))),
                       5, 0x2600, 552);
    assert_scsi_points(host_run(host, write_using(token, 0, 1, 0, RANGES({ 51, 50 }))), 5, 0x2600,
                       536);
    assert_disk(&small);
    assert_scsi_good(host_run(host, write_using(token, 0, 1, 0, RANGES({ 75, 25 }, { 150, 25 }))));
    memcpy(model_at(&small, 75), model_at(&small, 100), 25 * 512);
    memcpy(model_at(&small, 150), model_at(&small, 125), 25 * 512);
}

static void addresses_have_64_bits(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 16, 8 }));

    assert_scsi_good(host_run(host, write_using(token, 0, HUGE_LUN, 0, RANGES({ HUGE_LBA, 8 }))));
    assert_images_equal(huge_path, HUGE_LBA * 512, small.path, 16 * 512, 4096);
    token = make_token(host, HUGE_LUN, RANGES({ HUGE_LBA + 4, 4 }));
    assert_scsi_good(host_run(host, write_using(token, 0, 3, 0, RANGES({ 0, 4 }))));
    memcpy(other_small.model, model_at(&small, 20), 2048);
}

static void assert_both_refuse(uint16_t lun, struct ranges ranges, uint16_t code, size_t field)
{
    struct initiator_command commands[] = { populate(lun, 0, ranges),
                                            write_using(zero_token, 0, lun, 0, ranges) };

    for (size_t i = 0; i < COUNT_OF(commands); i++) {
        assert_scsi_points(initiator_run(host, &commands[i]), 5, code, field + (i ? 536 : 16));
        struct information information = information_on(host, commands[i]);
        assert_int_equal(information.state, STATE_FAILED);
        assert_int_equal(initiator_get(information.sense + 12, 2), code);
        assert_null(information.token);
    }
}

static void bad_ranges_are_refused(void **state)
{
    (void)state;
    assert_both_refuse(1, RANGES({ 0, 1 }, { DISK_BYTES / 512 - 1, 2 }), 0x2100, 16);
    assert_both_refuse(1, RANGES({ UINT64_MAX, 2 }), 0x2100, 0);
    assert_both_refuse(1, RANGES({ 10, 5 }, { 30, 5 }, { 6, 5 }), 0x2600, 32);
}

static void lists_cut_at_any_byte_are_refused(void **state)
{
    (void)state;
    struct ranges ranges = RANGES({ 0, 1 }, { 2, 1 });
    struct initiator_command commands[] = { populate(1, 0, ranges),
                                            write_using(zero_token, 0, 1, 0, ranges) };

    for (struct initiator_command *command = commands; command < commands + 2; command++) {
        size_t whole = command->out_len, at_range_bytes = whole - 34;
        for (size_t len = 1; len < whole; len++) {
            set_list_len(command, len);
            assert_scsi_sense(initiator_run(host, command), 5, 0x1a00);
        }
        set_list_len(command, 0);
        assert_scsi_good(initiator_run(host, command));

        set_list_len(command, whole);
        for (uint8_t range_bytes = 15; range_bytes <= 33; range_bytes += 18) {
            list_of(*command)[at_range_bytes + 1] = range_bytes;
            assert_scsi_points(initiator_run(host, command), 5, 0x2600, at_range_bytes);
        }
        initiator_put(list_of(*command), 2, whole - 19);
        assert_scsi_points(initiator_run(host, command), 5, 0x2600, 0);
    }

    struct initiator_command partial = populate(1, 0, ranges);
    list_of(partial)[15] = 31;
    assert_int_equal(initiator_get(token_from(host, partial) + 56, 8), 512);
}

static struct initiator_command populate_with(uint8_t flags, size_t at, uint64_t value)
{
    struct initiator_command command = populate(1, flags, RANGES({ 0, 1 }));

    initiator_put(list_of(command) + at, 4, value);
    return command;
}

static void each_advertised_limit_works_and_one_more_does_not(void **state)
{
    (void)state;
    static const uint8_t limits[36] = {
        0, 0, 0, 0x20, [10] = 1, 0, 0, 0, 0x0e, 0x10, 0, 0, 0, 60, [24] = 2, [33] = 4,
    };
    const uint8_t *page = host_vpd_page(host, HUGE_LUN, 0x8f);
    assert_memory_equal(page + 4, limits, sizeof(limits));

    struct range items[257];
    for (size_t i = 0; i < COUNT_OF(items); i++)
        items[i] = (struct range){ 600 - 2 * i, 1 };
    struct ranges most = { items, 256 }, too_many = { items, 257 };
    assert_scsi_good(host_run(host, write_using(make_token(host, 1, most), 0, 3, 0, most)));
    for (size_t i = 0; i < most.count; i++)
        memcpy(model_at(&other_small, items[i].lba), model_at(&small, items[i].lba), 512);
    assert_both_refuse(1, too_many, 0x2608, (size_t)-2);

    struct ranges largest = RANGES({ 0, 0x2000000 });
    struct initiator_command write = write_using(make_token(host, HUGE_LUN, largest), 0, HUGE_LUN,
                                                 IMMED, RANGES({ 0x2000000, 0x2000000 }));
    assert_scsi_good(initiator_run(host, &write));
    assert_int_equal(await_ending(host, write).blocks, 0x2000000);
    assert_both_refuse(HUGE_LUN, RANGES({ 0, 0x2000000 }, { 0x3000000, 1 }), 0x2600, 24);

    token_from(host, populate_with(0, 4, 3600));
    assert_scsi_points(host_run(host, populate_with(0, 4, 3601)), 5, 0x2600, 4);
}

static void rod_types_are_those_that_a_write_may_void(void **state)
{
    (void)state;
    const uint32_t asked[] = { 0x00800000, 0x00800001, 0x0080ffff };
    const uint32_t refused[] = { 0, 0x00010000, 0x00800002, 0xffff0001 };

    for (size_t i = 0; i < COUNT_OF(asked); i++) {
        const uint8_t *token = token_from(host, populate_with(RTV, 8, asked[i]));
        assert_int_equal(initiator_get(token, 4), i == 0 ? 0x00800000 : 0x00800001);
        assert_scsi_good(try_token(host, 3, token));
    }
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        assert_scsi_points(host_run(host, populate_with(RTV, 8, refused[i])), 5, 0x2600, 8);
        token_from(host, populate_with(0, 8, refused[i]));
    }
}

static void stock_tools_decode_the_page_and_the_token(void **state)
{
    (void)state;
    const char *page_path = scratch_file("page", ""), *token_path = scratch_file("token", "");

    const uint8_t *page = host_vpd_page(host, 2, 0x8f);
    image_write(page_path, 0, page, 4 + initiator_get(page + 2, 2));
    const char *text = child_run_ok(ARGV("sg_vpd", "--raw", scratch_text("--inhex=%s", page_path)));
    assert_contains(text, "Maximum range descriptors: 256");
    assert_contains(text, "Maximum token transfer size: 4194304");
    assert_contains(text, "Optimal transfer count: 32768");
    assert_contains(text, "Maximum token inactivity timeout: 3600");
    assert_contains(text, "Maximum Bytes in block ROD: 17179869184");
    assert_contains(text, "change vulnerable");
    assert_contains(text, "block device zero");
    assert_contains(text, "Populate token");
    assert_contains(text, "Write using token");

    const uint8_t *token = make_token(host, 2, RANGES({ 3, 5 }));
    assert_memory_equal(token + 16, host_cscd(host, 2, 0).data, 28);
    image_write(token_path, 0, token, 512);
    text = child_run_ok(ARGV("ddptctl", "--info", scratch_text("--rtf=%s", token_path)));
    assert_contains(text, "change vulnerable");
    assert_contains(text, "Number of bytes represented: 20480");
    assert_contains(text, "block size: 4096");
    assert_contains(text, daemon_->name);
}

#define TEST(name) cmocka_unit_test_teardown(name, check_disks)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_file_is_copied_between_arrays_as_windows_does_it),
        TEST(random_ranges_offsets_and_block_sizes_match_a_model),
        TEST(the_offset_must_lie_inside_the_token),
        TEST(the_zero_token_writes_zeros),
        TEST(both_commands_run_in_the_background),
        TEST(a_write_over_its_own_source_is_refused_whole),
        TEST(addresses_have_64_bits),
        TEST(bad_ranges_are_refused),
        TEST(lists_cut_at_any_byte_are_refused),
        TEST(each_advertised_limit_works_and_one_more_does_not),
        TEST(rod_types_are_those_that_a_write_may_void),
        TEST(stock_tools_decode_the_page_and_the_token),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
