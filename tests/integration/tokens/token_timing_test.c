/* Tokens while their source is slow, stuck, failing or being written. The arrays keep tgt's
 * designators, which are alike. */
#include "tests/integration/tokens/token_cdbs.h"
#include "tests/lib/proxy/proxy.h"

#include <unistd.h>

#define DISK_BYTES (64 * MIB)
#define BLOCKS (DISK_BYTES / 512)

static struct xcopyd *daemon_;
static struct proxy *to_source;
static struct initiator *host;
static struct disk source;                       /* LUN 1, behind the proxy */
static const char *target_path, *without_source; /* LUN 2, and by another array LUN 3 */

static int start(void **state)
{
    (void)state;
    struct tgt *alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt *beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt_lun target = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    struct tgt *gamma = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt_lun twin = tgt_add_disk(gamma, (struct tgt_disk){ .path = target.path });

    source = disk_on_tgt(alpha, DISK_BYTES, 512, 1);
    target_path = target.path;
    to_source = proxy_start(alpha->portal, 0);
    without_source =
        scratch_text("[daemon]\ndevice_timeout = 200\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n",
                     target.url, twin.url);
    daemon_ = xcopyd_start("%s[lun 1]\ndevice = iscsi://%s/%s/1\n", without_source,
                           proxy_portal(to_source), alpha->name);
    host = host_login(daemon_, NULL);
    return 0;
}

static int stop(void **state)
{
    (void)state;
    initiator_logout(host);
    xcopyd_stop(daemon_);
    proxy_stop(to_source);
    return 0;
}

static int reset(void **state)
{
    (void)state;
    proxy_freeze(to_source, false);
    proxy_set_round_trip(to_source, 0);
    assert_int_equal(truncate(target_path, 0), 0);
    assert_int_equal(truncate(target_path, DISK_BYTES), 0);
    return 0;
}

static void assert_target_holds(uint64_t lba, uint64_t blocks, const uint8_t *wanted)
{
    uint8_t *got = malloc(blocks * 512 + 1);

    image_read(target_path, lba * 512, got, blocks * 512);
    assert_same_bytes(got, wanted, blocks * 512);
    free(got);
}

/* Returns the count that Windows would take from the answer. */
static uint64_t believed_blocks(struct initiator_command write, struct initiator_result result)
{
    struct information information = information_on(host, write);

    if (result.status == 0) {
        assert_int_equal(information.state, STATE_DONE);
    } else {
        assert_scsi_sense(result, information.blocks > 0 ? 0xa : 5, 0x0d04);
        assert_int_equal(sense_information(result), information.blocks);
        assert_int_equal(information.state, STATE_PARTIAL);
        assert_int_equal(information.status, 2);
    }
    return information.blocks;
}

/* The ranges would overlap if the two disks were one, as their designators say. */
static void a_slow_copy_returns_progress_from_which_the_host_goes_on(void **state)
{
    (void)state;
    const uint32_t total = 12 * MIB / 512, shift = 8;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, total }));
    uint64_t done = 0;
    size_t parts = 0;

    proxy_set_round_trip(to_source, 600);
    for (double began = now_s(); done < total && now_s() < began + PATIENCE_S;) {
        struct initiator_command write = write_using(
            token, done, 2, DEL_TKN, RANGES({ shift + done, (uint32_t)(total - done) }));
        uint64_t blocks = believed_blocks(write, initiator_run(host, &write));
        assert_target_holds(shift + done, blocks, model_at(&source, done));
        done += blocks;
        parts += blocks > 0;
        if (done > 0)
            proxy_set_round_trip(to_source, 0);
    }
    assert_int_equal(done, total);
    assert_true(parts >= 2);
    assert_scsi_sense(try_token(host, 2, token), 5, 0x2309);
}

static void one_disk_behind_two_arrays_is_not_taken_for_two(void **state)
{
    (void)state;
    const uint32_t total = 2 * MIB / 512;

    image_write(target_path, 0, source.model, (size_t)total * 512);
    const uint8_t *token = make_token(host, 2, RANGES({ 0, total }));
    struct initiator_command write = write_using(token, 0, 3, 0, RANGES({ 8, total }));
    WAIT_UNTIL(believed_blocks(write, initiator_run(host, &write)) > 0);
    assert_target_holds(0, 8, source.model);
    assert_target_holds(8, total, source.model);
}

static void a_write_to_what_may_be_its_disk_cancels_a_token(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 2, RANGES({ 8, 8 }));

    assert_scsi_good(RUN(host, 3, WRITE_16(7, 1), OUT(source.model, BLOCK)));
    assert_scsi_good(try_token(host, 2, token));
    assert_scsi_good(RUN(host, 3, WRITE_16(8, 1), OUT(source.model, BLOCK)));
    assert_scsi_sense(try_token(host, 2, token), 5, 0x2308);
}

static void a_token_outlives_its_copy_to_another_disk_with_its_designator(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 16 }));
    struct initiator_command first = write_using(token, 0, 2, IMMED, RANGES({ 0, 8 }));

    assert_scsi_good(initiator_run(host, &first));
    assert_int_equal(await_ending(host, first).state, STATE_DONE);
    assert_scsi_good(host_run(host, write_using(token, 8, 2, 0, RANGES({ 8, 8 }))));
    assert_target_holds(0, 16, source.model);
}

/* Starts a background write with a token that would last for just a second, unless it has expired
 * already. */
static bool use_a_brief_token(const uint8_t **token, struct initiator_command *write)
{
    struct initiator_command brief = populate(1, 0, RANGES({ 0, 8 }));

    list_of(brief)[7] = 1;
    *token = token_from(host, brief);
    *write = write_using(*token, 0, 2, IMMED, RANGES({ 200, 8 }));
    struct initiator_result result = initiator_run(host, write);
    if (result.status != 0)
        assert_scsi_sense(result, 5, 0x2307);
    return result.status == 0;
}

/* The array stays frozen, and the device timeout is longer than the initiator's patience. */
static void a_stuck_source_delays_neither_command(void **state)
{
    (void)state;
    const uint8_t *token;
    struct initiator_command patient;

    proxy_freeze(to_source, true);
    WAIT_UNTIL(use_a_brief_token(&token, &patient));
    struct initiator_command write = write_using(token, 0, 2, 0, RANGES({ 100, 8 }));
    struct initiator_command probing = write_using(token, 0, 2, 0, RANGES({ 4, 8 }));
    uint32_t probe = initiator_send(host, &probing);
    struct initiator_command comparing = write_using(token, 0, 3, 0, RANGES({ 300, 8 }));
    uint32_t comparison = initiator_send(host, &comparing); /* LUN 3 is not told apart yet */
    uint32_t stuck = host_send(host, plain_write(&source, (struct range){ 50, 1 }));
    uint32_t waiting = host_send(host, populate(1, 0, RANGES({ 50, 1 })));
    assert_int_equal(believed_blocks(write, initiator_run(host, &write)), 0);
    assert_int_equal(believed_blocks(probing, initiator_collect(host, probe)), 0);
    assert_int_equal(believed_blocks(comparing, initiator_collect(host, comparison)), 0);
    assert_scsi_sense(initiator_collect(host, waiting), 5, 0x550c);

    /* The token is past its timeout but in use, and IMMED has no time limit. */
    assert_scsi_good(try_token(host, 2, token));
    assert_int_equal(information_on(host, patient).state, STATE_BACKGROUND);
    proxy_freeze(to_source, false);
    assert_scsi_good(initiator_collect(host, stuck));
    assert_int_equal(await_ending(host, patient).state, STATE_DONE);
    assert_target_holds(200, 8, source.model);
    assert_image_pattern(target_path, 0, 200 * 512, 0, 0);
}

static void a_token_is_made_only_after_writes_that_are_under_way(void **state)
{
    (void)state;
    struct initiator_command read = populate(1, 0, RANGES({ 0, 8 }));

    proxy_freeze(to_source, true);
    uint32_t writing = host_send(host, plain_write(&source, (struct range){ 7, 2 }));
    uint32_t abandoned = host_send(host, populate(1, 0, RANGES({ 0, 8 })));
    uint32_t reading = initiator_send(host, &read);
    assert_int_equal(initiator_manage(host, ABORT_TASK, 1, abandoned), 0);
    assert_false(initiator_answered(host, reading, 20));
    proxy_freeze(to_source, false);
    assert_scsi_good(initiator_collect(host, writing));
    assert_scsi_good(initiator_collect(host, reading));

    const uint8_t *token = information_on(host, read).token;
    assert_scsi_good(host_run(host, write_using(token, 0, 2, 0, RANGES({ 3, 8 }))));
    assert_target_holds(3, 8, source.model);
}

/* Writes a block of the source while it is frozen, then thaws it. */
static void spoil(uint64_t lba)
{
    uint32_t tag = host_send(host, plain_write(&source, (struct range){ lba, 1 }));

    initiator_ping(host);
    proxy_freeze(to_source, false);
    assert_scsi_good(initiator_collect(host, tag));
}

/* Returns false if the copy had come too near its end by the time that the source was frozen. */
static bool freeze_midway(struct initiator_command write, unsigned round_trip_ms)
{
    uint64_t before = proxy_counts(to_source).bytes_to_client;

    proxy_set_round_trip(to_source, round_trip_ms);
    assert_scsi_good(initiator_run(host, &write));
    WAIT_UNTIL(information_on(host, write).blocks > 0);
    proxy_freeze(to_source, true);
    if (proxy_counts(to_source).bytes_to_client - before < DISK_BYTES - 8 * MIB)
        return true;
    proxy_freeze(to_source, false);
    await_ending(host, write);
    reset(NULL);
    return false;
}

static void a_write_cancels_a_token_in_the_middle_of_its_use(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, BLOCKS }));
    struct initiator_command write = write_using(token, 0, 2, IMMED, RANGES({ 0, BLOCKS }));

    for (unsigned round_trip_ms = 100; !freeze_midway(write, round_trip_ms); round_trip_ms *= 4)
        assert_true(round_trip_ms < 5000);
    spoil(BLOCKS - 1);

    struct information information = await_ending(host, write);
    assert_int_equal(information.state, STATE_FAILED);
    assert_int_equal(initiator_get(information.sense + 12, 2), 0x2308);
    assert_in_range(information.blocks, 1, BLOCKS - 1);
    assert_target_holds(0, information.blocks, source.model);
    assert_image_pattern(target_path, DISK_BYTES - 512, 512, 0, 0);
    assert_scsi_sense(try_token(host, 2, token), 5, 0x2308);
}

static void every_user_hears_of_a_write_even_after_del_tkn(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 8 }));
    struct initiator_command background = write_using(token, 0, 2, IMMED, RANGES({ 100, 8 }));

    proxy_freeze(to_source, true);
    uint32_t foreground = host_send(host, write_using(token, 0, 2, 0, RANGES({ 200, 8 })));
    assert_scsi_good(initiator_run(host, &background));
    assert_scsi_good(host_run(host, write_using(token, 0, 2, DEL_TKN, RANGES({ 0, 0 }))));
    spoil(3);

    assert_scsi_sense(initiator_collect(host, foreground), 5, 0x2308);
    assert_int_equal(await_ending(host, background).state, STATE_FAILED);
    assert_image_pattern(target_path, 0, MIB, 0, 0);
}

static void a_background_write_can_be_aborted(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 8 }));
    struct initiator_command write = write_using(token, 0, 2, IMMED | DEL_TKN, RANGES({ 9, 8 }));
    struct initiator_command abort = { .lun = 2, .cdb = { 0x83, 0x1c } };

    proxy_freeze(to_source, true);
    assert_scsi_good(initiator_run(host, &write));
    assert_scsi_sense(initiator_run(host, &write), 5, 0x0016);
    initiator_put(abort.cdb + 2, 4, list_id_of(write));
    uint32_t aborting = initiator_send(host, &abort);
    initiator_ping(host);
    proxy_freeze(to_source, false);
    assert_scsi_good(initiator_collect(host, aborting));
    assert_int_equal(information_on(host, write).state, STATE_ABORTED);

    assert_scsi_good(host_run(host, write_using(token, 0, 2, 0, RANGES({ 100, 8 }))));
    assert_image_pattern(target_path, 0, 100 * 512, 0, 0);
}

static void a_token_in_use_is_never_displaced(void **state)
{
    (void)state;
    struct initiator *users[2] = { host_login(daemon_, NULL), host_login(daemon_, NULL) };
    struct initiator_command writes[256];

    for (size_t i = 0; i < COUNT_OF(writes); i++)
        writes[i] =
            write_using(make_token(host, 1, RANGES({ i, 1 })), 0, 2, IMMED, RANGES({ i, 1 }));
    proxy_freeze(to_source, true);
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        assert_scsi_good(initiator_run(users[i % 2], &writes[i]));
    assert_scsi_sense(host_run(host, populate(2, 0, RANGES({ 999, 1 }))), 5, 0x550d);

    proxy_freeze(to_source, false);
    for (size_t i = 0; i < COUNT_OF(writes); i++)
        assert_int_equal(await_ending(users[i % 2], writes[i]).state, STATE_DONE);
    assert_target_holds(0, COUNT_OF(writes), source.model);
    initiator_logout(users[0]);
    initiator_logout(users[1]);
}

static void the_sources_own_answer_reaches_the_host(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ BLOCKS - 8, 8 }));
    struct initiator_command write = write_using(token, 0, 2, 0, RANGES({ 0, 8 }));

    assert_int_equal(truncate(source.path, DISK_BYTES - 512), 0);
    struct initiator_result result = initiator_run(host, &write);
    image_write(source.path, DISK_BYTES - 512, model_at(&source, BLOCKS - 1), 512);

    assert_scsi_sense(result, 0xa, 0x0d01);
    assert_true(result.sense[8] >= 18);
    assert_int_equal(result.sense[result.sense[8] + 1 + 2], 0x03);
    assert_int_equal(information_on(host, write).state, STATE_FAILED);
}

static void removing_the_source_ends_a_write_that_uses_it(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 8 }));
    struct initiator_command write = write_using(token, 0, 2, IMMED, RANGES({ 9, 8 }));

    proxy_freeze(to_source, true);
    assert_scsi_good(initiator_run(host, &write));
    xcopyd_reload(daemon_, "%s", without_source);
    proxy_freeze(to_source, false);
    initiator_clear_attentions(host, 2);

    assert_int_not_equal(await_ending(host, write).state, STATE_DONE);
    assert_scsi_sense(try_token(host, 2, token), 5, 0x2308);
    assert_image_pattern(target_path, 0, MIB, 0, 0);
}

#define TEST(name) cmocka_unit_test_teardown(name, reset)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(a_write_to_what_may_be_its_disk_cancels_a_token),
        TEST(a_token_outlives_its_copy_to_another_disk_with_its_designator),
        TEST(a_slow_copy_returns_progress_from_which_the_host_goes_on),
        TEST(one_disk_behind_two_arrays_is_not_taken_for_two),
        TEST(a_stuck_source_delays_neither_command),
        TEST(a_token_is_made_only_after_writes_that_are_under_way),
        TEST(a_write_cancels_a_token_in_the_middle_of_its_use),
        TEST(every_user_hears_of_a_write_even_after_del_tkn),
        TEST(a_background_write_can_be_aborted),
        TEST(a_token_in_use_is_never_displaced),
        TEST(the_sources_own_answer_reaches_the_host),
        TEST(removing_the_source_ends_a_write_that_uses_it),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
