/* REBUILD, REGENERATE and XDWRITE EXTENDED: every form, and every way to be refused. */
#include "tests/integration/xor/xor_cdbs.h"
#include "tests/lib/fakes/dice.h"

#include <unistd.h>

#define DISK_BYTES (5 * MIB)
#define HUGE_LBA ((UINT64_C(1) << 32) - 3)

/* Alias values. The peers are other daemons, whose LUN 0 is a disk that has XPWRITE. */
enum {
    PEER = 0x21,
    NEAR = 0x22,
    FAR = 0x23,
    VAULT = 0x24,
    MISSING = 0x25
};
#define WIDE_PEER UINT64_C(0x0102030405060708)

static struct xcopyd *daemon_, *peer;
static struct tgt *near, *far, *vault;
static struct initiator *host;
static struct disk small, large;                /* exported as LUNs 1 and 2 */
static struct disk far_small, far_large, smart; /* not exported */
static struct disk secret;
static struct tgt_lun locked, huge, tape;
static const struct disk *const disks[] = {
    &small, &large, &far_small, &far_large, &smart, &secret
};

static int start(void **state)
{
    (void)state;
    near = tgt_start(NULL);
    far = tgt_start(NULL);
    vault = tgt_start(NULL);
    small = disk_on_tgt(near, DISK_BYTES, 512, 1);
    large = disk_on_tgt(near, DISK_BYTES, 4096, 2);
    huge = tgt_add_disk(near, (struct tgt_disk){ .size_bytes = 2049 * GIB });
    far_small = disk_on_tgt(far, DISK_BYTES, 512, 3);
    far_large = disk_on_tgt(far, DISK_BYTES, 4096, 4);
    locked = tgt_add_disk(far, (struct tgt_disk){ .size_bytes = MIB, .read_only = true });
    tape = tgt_add_tape(far, 1);
    secret = disk_on_tgt(vault, MIB, 512, 5);
    smart = disk_in_file(0, DISK_BYTES, 512, 6);
    peer = xcopyd_start("[lun 0]\ndevice = %s\n", smart.path);
    daemon_ = xcopyd_start(
        "[daemon]\nmemory = 64M\n"
        "[array near]\nportal = %s\n[array far]\nportal = %s\n[array vault]\nportal = %s\n"
        "[array peer]\nportal = %s\n"
        "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n"
        "[host tester]\ninitiator = %s\nluns = 1, 2, 3\narrays = near, far, peer\n"
        "[host reader]\ninitiator = %s\nluns = 1, 2:ro\narrays = far:ro\n"
        "[host narrow]\ninitiator = %s\nluns = 1\narrays = near\n",
        near->portal, far->portal, vault->portal, peer->portal, small.url, large.url, huge.url,
        HOST_NAME("tester"), HOST_NAME("reader"), HOST_NAME("narrow"));
    return 0;
}

static int stop(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    xcopyd_stop(peer);
    return 0;
}

static struct initiator *log_in_as(const char *name, uint16_t lun_count)
{
    struct initiator *session = host_login(daemon_, name);

    for (uint16_t lun = 1; lun <= lun_count; lun++) {
        host_set_alias(session, lun, PEER, peer->name, peer->port);
        host_set_alias(session, lun, WIDE_PEER, peer->name, peer->port);
        host_set_alias(session, lun, NEAR, near->name, near->port);
        host_set_alias(session, lun, FAR, far->name, far->port);
        host_set_alias(session, lun, VAULT, vault->name, vault->port);
    }
    return session;
}

static int log_in(void **state)
{
    (void)state;
    host = log_in_as(HOST_NAME("tester"), 3);
    return 0;
}

static int log_out(void **state)
{
    (void)state;
    initiator_logout(host);
    for (size_t i = 0; i < COUNT_OF(disks); i++)
        assert_disk(disks[i]);
    return 0;
}

static struct other on_far(const struct disk *disk, uint64_t lba)
{
    return (struct other){ .cscd = cscd_of_alias(FAR, disk->lun), .lba = lba };
}

static struct other on_peer(uint64_t lba)
{
    return (struct other){ .cscd = cscd_of_alias(PEER, 0), .alias = PEER, .lba = lba };
}

/* Runs the command and checks it, given in @sum the XOR of the sources in @set. */
static void check_sum(enum xor_kind kind, size_t form, uint8_t flags, struct extent extent,
                      struct source_set set, uint8_t *sum)
{
    size_t len = extent_len(extent);

    assert_scsi_good(host_run(host, from_sources(kind, form, flags, extent, set)));
    if (set.intermediate)
        xor_bytewise(sum, set.intermediate, len);
    if (kind == REBUILD) {
        memcpy(extent_model(extent), sum, len);
    } else {
        xor_bytewise(sum, extent_model(extent), len);
        assert_xdread(host, 32, extent, sum);
    }
}

static void short_forms_read_addresses_as_aliases_of_lun_0(void **state)
{
    (void)state;
    for (uint8_t port_control = 0; port_control < 4; port_control++) {
        struct extent extent = { &small, 50U * port_control, 37 };
        struct source_set set =
            SOURCES({ .alias = PEER, .lba = 5 }, { .alias = WIDE_PEER, .lba = 901 });
        uint8_t *sum = copy_of(model_at(&smart, 5), extent_len(extent));

        xor_bytewise(sum, model_at(&smart, 901), extent_len(extent));
        set.pad = port_control;
        set.intermediate = port_control & 1 ? fresh_data(extent_len(extent)) : NULL;
        check_sum(port_control & 2 ? REGENERATE : REBUILD, 16, port_control, extent, set, sum);
    }
}

/* Sends @command, whose data is longer than the first burst, and before the rest of that data a
 * CHANGE ALIASES that makes the peer's alias mean another array. */
static struct initiator_result change_alias_under(struct initiator_command command)
{
    struct initiator *slow = initiator_login(&(struct initiator_options){
        .port = daemon_->port, .target = daemon_->name, .first_burst = 512 });

    initiator_clear_attentions(slow, 1);
    host_set_alias(slow, 1, PEER, peer->name, peer->port);

    uint32_t tag = host_send(slow, command);
    struct initiator_result changed =
        host_change_aliases(slow, 1, alias_entry(PEER, far->name, far->port));

    assert_scsi_good(initiator_collect(slow, tag));
    host_set_alias(slow, 1, PEER, far->name, far->port);
    initiator_logout(slow);
    return changed;
}

static void aliases_cannot_change_while_a_command_that_uses_them_awaits_data(void **state)
{
    (void)state;
    struct extent extent = { &small, 700, 8 };
    size_t len = extent_len(extent);

    for (size_t form = 16; form <= 64; form *= 2) {
        const uint8_t *data = fresh_data(len);
        assert_scsi_sense(change_alias_under(extended(form, 0, extent, on_peer(40), data)), 5,
                          0x0016);
        model_extended(extent, model_at(&smart, 40), data);
    }
    for (size_t form = 16; form <= 32; form *= 2) {
        struct source_set set = SOURCES(on_peer(form));
        set.pad = 600;
        assert_scsi_sense(change_alias_under(from_sources(REBUILD, form, 0, extent, set)), 5,
                          0x0016);
        memcpy(extent_model(extent), model_at(&smart, form), len);
    }

    struct copy_list list =
        one_segment(cscd_disk(PEER, 0, 512), host_cscd(host, 1, 512), 8, 0, 700);
    for (int i = 0; i < 20; i++)
        list_add_segment(&list, segment_blocks(0, 1, 8, 0, 700));
    struct view bytes = list_bytes(&list);
    assert_scsi_sense(change_alias_under(*COMMAND(1, CDB(0x83, [10] = BE32(bytes.len)),
                                                  OUT(bytes.data, bytes.len))),
                      5, 0x0016);
    memcpy(extent_model(extent), model_at(&smart, 0), len);

    /* One that names its secondary otherwise does not stand in the way. */
    const uint8_t *data = fresh_data(len);
    struct other by_designator = { .cscd = host_cscd(host, 1, 0).data, .lba = 900 };
    assert_scsi_good(change_alias_under(extended(64, 0, extent, by_designator, data)));
    model_extended(extent, model_at(&small, 900), data);
}

/* Odd lengths, mixed block sizes, any pad, and sources named in each way. */
static void random_sums_match_a_bytewise_xor(void **state)
{
    (void)state;
    struct dice dice = { 20261221 };

    for (int round = 0; round < 80; round++) {
        const struct disk *own = round % 2 ? &small : &large,
                          *sibling = round % 2 ? &large : &small;
        const struct disk *pool[] = { &far_small, &far_large, &smart, sibling, sibling };
        const uint8_t *names[] = { on_far(&far_small, 0).cscd, on_far(&far_large, 0).cscd,
                                   on_peer(0).cscd, host_cscd(host, sibling->lun, 0).data,
                                   cscd_of_alias(NEAR, sibling->lun) };
        uint64_t most_bytes = round % 20 < 2 ? 3 * MIB : 100 * KIB;
        struct extent extent = { own, dice_below(&dice, MIB / own->block_len),
                                 1 + (uint32_t)dice_below(&dice, most_bytes / own->block_len) };
        struct other sources[5];
        struct source_set set = { sources, dice_below(&dice, 6), dice_below(&dice, 70), NULL };
        uint8_t *sum = scratch_alloc(extent_len(extent));

        for (size_t i = 0; i < set.count; i++) {
            size_t pick = dice_below(&dice, COUNT_OF(pool));
            uint64_t lba = dice_below(&dice, MIB / pool[pick]->block_len);
            sources[i] = (struct other){ .cscd = names[pick], .lba = lba };
            xor_bytewise(sum, model_at(pool[pick], lba), extent_len(extent));
        }
        if (set.count == 0 || dice_below(&dice, 2))
            set.intermediate = fresh_data(extent_len(extent));
        check_sum(dice_below(&dice, 2) ? REBUILD : REGENERATE, 32,
                  (uint8_t)(dice_below(&dice, 4) | (round % 7 ? 0 : FUA)), extent, set, sum);
    }
}

static void there_may_be_255_sources_and_intermediate_data(void **state)
{
    (void)state;
    struct extent extent = { &small, 9, 5 };
    struct other sources[255];
    struct source_set set = { sources, 255, 0, fresh_data(extent_len(extent)) };
    uint8_t *sum = scratch_alloc(extent_len(extent));

    for (size_t i = 0; i < set.count; i++) {
        const struct disk *disk = i % 2 ? &far_small : &far_large;
        sources[i] = on_far(disk, 3 * i);
        xor_bytewise(sum, model_at(disk, 3 * i), extent_len(extent));
    }
    check_sum(REGENERATE, 32, 0, extent, set, copy_of(sum, extent_len(extent)));
    check_sum(REBUILD, 32, 0, extent, set, sum);
}

static void only_what_stays_in_memory_is_limited(void **state)
{
    (void)state;
    struct extent whole = { &small, 0, DISK_BYTES / 512 }, most = { &large, 0, 4 * MIB / 4096 };
    struct source_set set = SOURCES(on_far(&far_small, 0));

    check_sum(REBUILD, 32, 0, whole, set, copy_of(far_small.model, DISK_BYTES));
    check_sum(REGENERATE, 32, 0, most, set, copy_of(far_small.model, 4 * MIB));
    set.intermediate = fresh_data(4 * MIB + 4096);
    set.pad = UINT16_MAX - 40;
    check_sum(REBUILD, 32, 0, most, set, copy_of(far_small.model, 4 * MIB));

    most.blocks++;
    assert_scsi_points(host_run(host, from_sources(REBUILD, 32, 0, most, set)), 5, 0x2400, 24);
    set.intermediate = NULL;
    assert_scsi_points(host_run(host, from_sources(REGENERATE, 16, 0, most, set)), 5, 0x2400, 6);
}

/* Each load is several times the budget. An odd number of equal terms sums to one of them. */
static void the_smallest_memory_budget_stalls_nothing(void **state)
{
    (void)state;
    struct extent extent = { &large, 0, 256 }, most = { &large, 0, 1024 };
    struct other sources[255];
    struct source_set set = { .sources = sources, .count = COUNT_OF(sources) };

    for (size_t i = 0; i < set.count; i++)
        sources[i] = on_far(&far_large, 1);
    check_sum(REBUILD, 32, 0, extent, set, copy_of(model_at(&far_large, 1), MIB));

    const uint8_t *data = fresh_data(4 * MIB);
    uint32_t tags[17];
    for (size_t i = 0; i < COUNT_OF(tags); i++)
        tags[i] = host_send(host, extended(64, DISABLE_WRITE, most, on_far(&far_small, 0), data));
    for (size_t i = 0; i < COUNT_OF(tags); i++)
        assert_scsi_good(initiator_collect(host, tags[i]));
    xor_bytewise(far_small.model, data, 4 * MIB);
    xor_bytewise(far_small.model, large.model, 4 * MIB);
}

static void a_disk_may_be_its_own_source(void **state)
{
    (void)state;
    struct extent extent = { &small, 700, 3 * MIB / 512 };

    for (uint64_t lba = 699; lba <= 701; lba++) {
        uint8_t *sum = copy_of(model_at(&small, lba), extent_len(extent));
        xor_bytewise(sum, far_large.model, extent_len(extent));
        check_sum(
            REBUILD, 32, 0, extent,
            SOURCES({ .cscd = host_cscd(host, 1, 0).data, .lba = lba }, on_far(&far_large, 0)),
            sum);
    }
    const uint8_t *own = host_cscd(host, 1, 0).data;
    struct source_set both_sides =
        SOURCES({ .cscd = own, .lba = 699 }, { .cscd = own, .lba = 701 });
    assert_scsi_sense(host_run(host, from_sources(REBUILD, 32, 0, extent, both_sides)), 5, 0x2600);
}

static void malformed_lists_are_refused(void **state)
{
    (void)state;
    struct extent extent = { &small, 0, 1 };
    struct source_set set = SOURCES(on_peer(0), on_peer(1));

    set.intermediate = fresh_data(512);
    for (size_t form = 16; form <= 32; form += 16) {
        struct initiator_command command = from_sources(REBUILD, form, 0, extent, set);
        size_t whole = command.out_len;
        for (size_t len = 0; len <= whole + 1;
             len += len < 90 || len >= whole - 1 ? 1 : whole - 91) {
            set_source_list_len(&command, len);
            if (len != whole)
                assert_scsi_sense(initiator_run(host, &command), 5, 0x1a00);
        }
        set_source_list_len(&command, whole);
        ((uint8_t *)command.out)[0] = 3;
        assert_scsi_points(initiator_run(host, &command), 5, 0x2600, 2);
    }
    struct source_set none = { 0 };
    assert_scsi_points(host_run(host, from_sources(REBUILD, 32, 0, extent, none)), 5, 0x2600, 0);
    check_sum(REGENERATE, 32, 0, extent, none, scratch_alloc(512));
    extent.blocks = 0;
    assert_scsi_good(host_run(host, from_sources(REBUILD, 32, 0, extent, SOURCES(on_peer(0)))));
}

static void every_form_of_xdwrite_extended_updates_the_parity(void **state)
{
    (void)state;
    const size_t forms[] = { 16, 32, 64, 64 };

    for (size_t i = 0; i < 2 * COUNT_OF(forms); i++) {
        struct extent extent = { i % 3 ? &small : &large, 13 * i, (uint32_t)(2 * i + 1) };
        const uint8_t *data = fresh_data(extent_len(extent));
        uint8_t flags = (uint8_t)(i % 4 | (i % 2 ? FUA : 0) | (i < 4 ? 0 : DISABLE_WRITE));
        struct initiator_command command =
            extended(forms[i % 4], flags, extent, on_peer(100 + 7 * i), data);
        const uint8_t *old = copy_of(extent_model(extent), extent_len(extent));

        if (i % 4 == 3)
            command.cdb[9] = 0x07;
        assert_scsi_good(initiator_run(host, &command));
        model_extended(extent, model_at(&smart, 100 + 7 * i), data);
        if (flags & DISABLE_WRITE)
            memcpy(extent_model(extent), old, extent_len(extent));
        assert_nothing_kept(host, extent);
    }
}

static void update(struct extent extent, struct other secondary, const struct disk *parity)
{
    const uint8_t *data = fresh_data(extent_len(extent));

    assert_scsi_good(host_run(host, extended(64, 0, extent, secondary, data)));
    model_extended(extent, model_at(parity, secondary.lba), data);
}

static void a_secondary_needs_neither_xpwrite_nor_the_same_block_size(void **state)
{
    (void)state;
    struct other own = { .cscd = host_cscd(host, 1, 0).data, .lba = 13 };

    update((struct extent){ &small, 3, 11 }, on_far(&far_large, 5), &far_large);
    update((struct extent){ &small, 4, 1 }, on_far(&far_large, 1279), &far_large);
    update((struct extent){ &large, 3, 11 }, on_far(&far_small, 5), &far_small);
    update((struct extent){ &large, 1, 1024 }, on_far(&far_small, 1), &far_small);
    update((struct extent){ &small, 3, 10 }, own, &small);

    struct extent overlapping = { &small, 3, 11 }, too_long = { &large, 0, 1025 };
    const uint8_t *data = fresh_data(extent_len(too_long));
    assert_scsi_points(host_run(host, extended(64, 0, overlapping, own, data)), 5, 0x2400, 52);
    assert_scsi_points(host_run(host, extended(64, 0, too_long, own, data)), 5, 0x2400, 60);
    assert_scsi_points(host_run(host, extended(16, 0x80, overlapping, on_peer(0), data)), 5, 0x2400,
                       1);
}

static void addresses_have_64_bits(void **state)
{
    (void)state;
    struct disk vast = { .lun = 3, .block_len = 512 };
    struct extent high = { &vast, HUGE_LBA, 8 }, low = { &small, 0, 8 };
    struct other there = { .cscd = host_cscd(host, 3, 0).data, .lba = HUGE_LBA };
    uint8_t got[4096];

    assert_scsi_good(host_run(host, from_sources(REBUILD, 32, 0, high, SOURCES(on_peer(0)))));
    assert_images_equal(huge.path, HUGE_LBA * 512, smart.path, 0, 4096);
    check_sum(REBUILD, 32, 0, low, SOURCES(there), copy_of(smart.model, 4096));

    const uint8_t *data = fresh_data(4096);
    assert_scsi_good(host_run(host, extended(64, 0, low, there, data)));
    memcpy(small.model, data, 4096);
    image_read(huge.path, HUGE_LBA * 512, got, 4096);
    assert_same_bytes(got, data, 4096);
}

/* As the second source and as the secondary. Nothing is written, which the teardown checks. */
static void assert_refused(struct initiator *by, struct other bad, uint8_t key, uint16_t code,
                           size_t field)
{
    struct extent extent = { &small, 0, 9 };
    struct source_set set = SOURCES({ .cscd = host_cscd(by, 1, 0).data, .lba = 50 }, bad);

    assert_scsi_points(host_run(by, from_sources(REBUILD, 32, 0, extent, set)), key, code,
                       44 + field);
    assert_scsi_points(host_run(by, from_sources(REGENERATE, 32, 0, extent, set)), key, code,
                       44 + field);
    assert_nothing_kept(by, extent);
    assert_scsi_points(host_run(by, extended(64, 0, extent, bad, fresh_data(9 * 512))), key,
                       code == 0x2607 ? 0x2400 : code, field == 32 ? 52 : 12 + field);
}

static void unfit_disks_are_refused_before_any_write(void **state)
{
    (void)state;
    uint8_t *wrong_block = cscd_of_alias(FAR, 1), *null = cscd_of_alias(FAR, 1);
    uint8_t *too_long = cscd_of_alias(FAR, 1);

    wrong_block[30] = 0x10;
    null[1] = 0x20;
    too_long[0] = 0xea;
    assert_refused(host, (struct other){ .cscd = cscd_of_alias(MISSING, 0) }, 0xa, 0x0d02, 0);
    assert_refused(host, (struct other){ .cscd = cscd_of_alias(FAR, 77) }, 0xa, 0x0d02, 0);
    assert_refused(host, (struct other){ .cscd = null }, 0xa, 0x0d02, 0);
    assert_refused(host, (struct other){ .cscd = cscd_of_alias(FAR, (uint16_t)tape.number) }, 0xa,
                   0x0d03, 0);
    assert_refused(host, (struct other){ .cscd = wrong_block }, 0xa, 0x0d03, 29);
    assert_refused(host, (struct other){ .cscd = too_long }, 5, 0x2607, 0);
    assert_refused(host, on_far(&far_large, DISK_BYTES / 4096 - 1), 5, 0x2100, 32);
    assert_refused(host, on_far(&far_small, UINT64_MAX), 5, 0x2100, 32);

    struct extent extent = { &small, 0, 1 };
    struct other read_only = { .cscd = cscd_of_alias(FAR, (uint16_t)locked.number) };
    struct other unknown = { .alias = MISSING };
    const uint8_t *data = fresh_data(512);
    assert_scsi_sense(host_run(host, extended(64, 0, extent, read_only, data)), 0xa, 0x0d01);
    assert_scsi_points(host_run(host, extended(16, 0, extent, unknown, data)), 0xa, 0x0d02, 14);
    assert_scsi_points(host_run(host, from_sources(REBUILD, 16, 0, extent, SOURCES(unknown))), 0xa,
                       0x0d02, 4);
}

static void each_disk_is_checked_against_the_hosts_rights(void **state)
{
    (void)state;
    struct initiator *narrow = log_in_as(HOST_NAME("narrow"), 1);
    struct initiator *reader = log_in_as(HOST_NAME("reader"), 1);
    struct other lun_2 = { .cscd = host_cscd(host, 2, 0).data };

    assert_refused(host, (struct other){ .cscd = cscd_of_alias(VAULT, 1) }, 0xa, 0x0d02, 0);
    assert_lacks(tgt_admin(vault, "--op show --mode conn --tid 1"), "Initiator");
    assert_refused(narrow, lun_2, 0xa, 0x0d02, 0);
    assert_refused(narrow, (struct other){ .cscd = cscd_of_alias(NEAR, 2) }, 0xa, 0x0d02, 0);

    struct extent extent = { &small, 0, 8 };
    struct source_set readable = SOURCES(lun_2, on_far(&far_small, 0));
    for (size_t i = 0; i < readable.count; i++)
        assert_int_equal(
            host_run(reader, extended(64, 0, extent, readable.sources[i], fresh_data(4096))).key,
            0xa);
    assert_disk(&small);
    assert_scsi_good(host_run(reader, from_sources(REBUILD, 32, 0, extent, readable)));
    memcpy(small.model, large.model, 4096);
    xor_bytewise(small.model, far_small.model, 4096);
    initiator_logout(narrow);
    initiator_logout(reader);
}

/* A wrong block size keeps LUN 2 from opening its disk, as an array that was down would. */
static void a_lun_guards_its_disk_before_it_has_been_opened(void **state)
{
    (void)state;
    struct disk own = disk_in_file(1, MIB, 512, 7);
    struct xcopyd *fresh = xcopyd_start(
        "[array far]\nportal = %s\n[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\nblock_size = 4096\n"
        "[host tester]\ninitiator = %s\nluns = 1, 2:ro\narrays = far\n",
        far->portal, own.path, far_small.url, HOST_NAME("tester"));
    struct initiator *tester = host_connect(fresh->port, fresh->name, HOST_NAME("tester"));
    uint8_t by_portal[32] = { 0xe5, [5] = 1, [12] = 127, [15] = 1, [27] = 6 };
    struct other disk = { .cscd = by_portal };
    struct extent extent = { &own, 0, 8 };

    initiator_put(by_portal + 22, 2, far->port);
    WAIT_UNTIL(initiator_clear_attentions(tester, 1).status == 0);
    assert_scsi_sense(host_run(tester, extended(64, 0, extent, disk, fresh_data(4096))), 0xa,
                      0x0d02);
    assert_disk(&far_small);
    assert_scsi_good(host_run(tester, from_sources(REBUILD, 32, 0, extent, SOURCES(disk))));
    memcpy(own.model, far_small.model, 4096);
    assert_disk(&own);
    initiator_logout(tester);
    xcopyd_stop(fresh);
}

static void reservations_guard_sources_and_secondaries(void **state)
{
    (void)state;
    struct initiator *holder = host_login(daemon_, HOST_NAME("tester"));
    struct other lun_2 = { .cscd = host_cscd(host, 2, 0).data };
    struct extent extent = { &small, 0, 8 };

    host_reserve(holder, 2, EXCLUSIVE_ACCESS);
    assert_refused(host, lun_2, 0xa, 0x0d01, 0);
    assert_refused(host, (struct other){ .cscd = cscd_of_alias(NEAR, 2) }, 0xa, 0x0d01, 0);
    host_unregister(holder, 2);

    host_reserve(holder, 2, WRITE_EXCLUSIVE);
    check_sum(REBUILD, 32, 0, extent, SOURCES(lun_2), copy_of(large.model, 4096));
    assert_scsi_sense(host_run(host, extended(64, 0, extent, lun_2, fresh_data(4096))), 0xa,
                      0x0d01);
    host_unregister(holder, 2);
    initiator_logout(holder);
}

/* tgt answers a read past the end of its file with a medium error. */
static void a_source_that_fails_midway_is_reported_at_its_very_block(void **state)
{
    (void)state;
    const size_t good_blocks = 4999, good_len = good_blocks * 512;
    struct extent extent = { &small, 100, 8000 }, shorter = { &small, 100, 5000 };
    struct source_set set = SOURCES(on_far(&far_large, 0), on_far(&far_small, 30));

    assert_int_equal(truncate(far_small.path, (off_t)(30 * 512 + good_len)), 0);
    struct initiator_result result = host_run(host, from_sources(REBUILD, 32, 0, extent, set));
    assert_scsi_sense(host_run(host, from_sources(REGENERATE, 32, 0, shorter, set)), 0xb, 0x0d00);
    disk_restore(&far_small);
    assert_nothing_kept(host, shorter);

    assert_scsi_sense(result, 0xb, 0x0d00);
    assert_int_equal(sense_information(result), 100 + good_blocks);
    const uint8_t *forwarded = result.sense + result.sense[8];
    assert_true(result.sense[8] >= 18);
    assert_int_equal(forwarded[0], 0x02);
    assert_int_equal(forwarded[1 + 2], 0x03);
    memcpy(extent_model(extent), far_large.model, good_len);
    xor_bytewise(extent_model(extent), model_at(&far_small, 30), good_len);
}

static void a_failed_block_beyond_32_bits_is_still_reported(void **state)
{
    (void)state;
    struct disk vast = { .lun = 3, .block_len = 512 };
    struct extent extent = { &vast, HUGE_LBA, 20 };

    assert_int_equal(truncate(far_small.path, 10 * 512), 0);
    struct initiator_result result =
        host_run(host, from_sources(REBUILD, 32, 0, extent, SOURCES(on_far(&far_small, 0))));
    disk_restore(&far_small);

    assert_scsi_sense(result, 0xb, 0x0d00);
    assert_int_equal(result.sense[0], 0x72);
    assert_int_equal(initiator_get(result.sense + 8, 3), 0x000a80);
    assert_int_equal(initiator_get(result.sense + 12, 8), HUGE_LBA + 10);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, log_in, log_out)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(aliases_cannot_change_while_a_command_that_uses_them_awaits_data),
        TEST(short_forms_read_addresses_as_aliases_of_lun_0),
        TEST(random_sums_match_a_bytewise_xor),
        TEST(there_may_be_255_sources_and_intermediate_data),
        TEST(only_what_stays_in_memory_is_limited),
        TEST(the_smallest_memory_budget_stalls_nothing),
        TEST(a_disk_may_be_its_own_source),
        TEST(malformed_lists_are_refused),
        TEST(every_form_of_xdwrite_extended_updates_the_parity),
        TEST(a_secondary_needs_neither_xpwrite_nor_the_same_block_size),
        TEST(addresses_have_64_bits),
        TEST(unfit_disks_are_refused_before_any_write),
        TEST(each_disk_is_checked_against_the_hosts_rights),
        TEST(a_lun_guards_its_disk_before_it_has_been_opened),
        TEST(reservations_guard_sources_and_secondaries),
        TEST(a_source_that_fails_midway_is_reported_at_its_very_block),
        TEST(a_failed_block_beyond_32_bits_is_still_reported),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
