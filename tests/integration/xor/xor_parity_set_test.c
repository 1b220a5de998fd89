/* Five members on five arrays, with the parity rotating among them, so that concurrent updates
 * cross each other in both directions. The arrays keep tgt's designators, which are all alike. */
#include "tests/integration/xor/xor_cdbs.h"
#include "tests/lib/fakes/dice.h"

#define MEMBERS 5
#define HOSTS 4
#define STRIPE_BLOCKS 128
#define STRIPES 20
#define MEMBER_BLOCKS (STRIPES * STRIPE_BLOCKS)
#define MEMBER_BYTES ((size_t)MEMBER_BLOCKS * 512)

static struct xcopyd *daemon_;
static struct tgt *arrays[MEMBERS];
static struct disk members[MEMBERS];
static struct initiator *hosts[HOSTS];
/* Each member by its designator, and by an alias of its array. */
static const uint8_t *names[MEMBERS][2];

static void start_members(void)
{
    for (uint32_t i = 0; i < MEMBERS; i++) {
        arrays[i] = tgt_start(&(struct tgt_options){ .same_ids = true });
        members[i] = disk_on_tgt(arrays[i], MEMBER_BYTES, 512, i);
        members[i].lun = (uint16_t)(i + 1);
    }
    for (size_t i = 1; i < MEMBERS; i++)
        xor_bytewise(members[0].model, members[i].model, MEMBER_BYTES);
    disk_restore(&members[0]);
}

static int start(void **state)
{
    (void)state;
    const char *config = "";

    start_members();
    for (size_t i = 0; i < MEMBERS; i++)
        config = scratch_text("%s[array a%zu]\nportal = %s\n[lun %u]\ndevice = %s\n", config, i,
                              arrays[i]->portal, members[i].lun, members[i].url);
    daemon_ = xcopyd_start("%s", config);
    for (size_t h = 0; h < HOSTS; h++) {
        hosts[h] = host_login(daemon_, scratch_text(HOST_NAME("host%zu"), h));
        for (size_t i = 0; i < MEMBERS * MEMBERS; i++)
            host_set_alias(hosts[h], members[i / MEMBERS].lun, i % MEMBERS,
                           arrays[i % MEMBERS]->name, arrays[i % MEMBERS]->port);
    }
    for (size_t i = 0; i < MEMBERS; i++) {
        names[i][0] = host_cscd(hosts[0], members[i].lun, 0).data;
        names[i][1] = cscd_of_alias(i, 1);
    }
    return 0;
}

static int stop(void **state)
{
    (void)state;
    for (size_t h = 0; h < HOSTS; h++)
        initiator_logout(hosts[h]);
    xcopyd_stop(daemon_);
    return 0;
}

/* Within a round a block always gets the same data, so the order of its writers does not show in
 * the data. It does show in the parity, unless they are serialised. */
static uint32_t send_update(struct initiator *host, struct dice *dice, uint32_t round)
{
    uint64_t stripe = (round + dice_below(dice, 3)) % STRIPES, parity = stripe % MEMBERS;
    uint64_t member = (parity + 1 + dice_below(dice, MEMBERS - 1)) % MEMBERS;
    uint64_t first = dice_below(dice, STRIPE_BLOCKS);
    struct extent extent = { &members[member], stripe * STRIPE_BLOCKS + first,
                             1 + (uint32_t)dice_below(dice, STRIPE_BLOCKS - first) };
    struct other secondary = { .cscd = names[parity][dice_below(dice, 2)], .lba = extent.lba };
    uint8_t data[STRIPE_BLOCKS * 512];

    pattern_fill(data, extent_len(extent), 100 + round * MEMBERS + (uint32_t)member,
                 extent.lba * 512);
    model_extended(extent, model_at(&members[parity], extent.lba), data);
    return host_send(host, extended(64, 0, extent, secondary, data));
}

static void concurrent_updates_keep_the_parity(void **state)
{
    (void)state;
    struct dice dice = { 5 };
    uint32_t tags[8 * HOSTS];

    for (uint32_t round = 0; round < STRIPES; round++) {
        for (size_t i = 0; i < COUNT_OF(tags); i++)
            tags[i] = send_update(hosts[i % HOSTS], &dice, round);
        for (size_t i = 0; i < COUNT_OF(tags); i++)
            assert_scsi_good(initiator_collect(hosts[i % HOSTS], tags[i]));
    }
    for (size_t i = 0; i < MEMBERS; i++)
        assert_disk(&members[i]);
}

static void any_lost_member_is_rebuilt(void **state)
{
    (void)state;
    for (size_t lost = 0; lost < MEMBERS; lost++) {
        struct extent whole = { &members[lost], 0, MEMBER_BLOCKS };
        struct other survivors[MEMBERS - 1];
        struct source_set set = { .sources = survivors, .count = MEMBERS - 1 };

        for (size_t i = 0; i < set.count; i++)
            survivors[i] = (struct other){ .cscd = names[(lost + 1 + i) % MEMBERS][i % 2] };
        pattern_write(members[lost].path, 0, MEMBER_BYTES, 99);
        assert_scsi_good(host_run(hosts[lost % HOSTS], from_sources(REBUILD, 32, 0, whole, set)));
        assert_disk(&members[lost]);
    }
}

static void alike_designators_do_not_hinder_differing_addresses(void **state)
{
    (void)state;
    struct extent extent = { &members[4], 8, MEMBER_BLOCKS - 16 };
    struct source_set set = SOURCES({ .cscd = names[0][0] }, { .cscd = names[1][1], .lba = 16 });
    uint8_t *sum = copy_of(members[0].model, extent_len(extent));
    uint8_t *got = scratch_alloc(extent_len(extent));

    assert_scsi_good(host_run(hosts[0], from_sources(REBUILD, 32, 0, extent, set)));
    xor_bytewise(sum, model_at(&members[1], 16), extent_len(extent));
    image_read(members[4].path, 8 * 512, got, extent_len(extent));
    assert_same_bytes(got, sum, extent_len(extent));
}

static void a_dead_members_data_is_regenerated(void **state)
{
    (void)state;
    struct extent whole = { &members[0], 0, MEMBER_BLOCKS };
    struct source_set set =
        SOURCES({ .cscd = names[1][0] }, { .cscd = names[2][1] }, { .cscd = names[3][0] });

    tgt_kill(arrays[4]);
    assert_scsi_good(host_run(hosts[0], from_sources(REGENERATE, 32, 0, whole, set)));
    assert_xdread(hosts[0], 10, whole, members[4].model);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(concurrent_updates_keep_the_parity),
        cmocka_unit_test(any_lost_member_is_rebuilt),
        cmocka_unit_test(alike_designators_do_not_hinder_differing_addresses),
        cmocka_unit_test(a_dead_members_data_is_regenerated),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
