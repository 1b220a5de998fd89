/* XOR commands while arrays fail, links drop and hosts abort. The parity is never silently stale.
 */
#include "tests/integration/xor/xor_cdbs.h"
#include "tests/lib/proxy/proxy.h"

#include <signal.h>
#include <unistd.h>

#define DISK_BYTES (2 * MIB)
/* Mostly a hole, and so long that a rebuild of it is still running when the test comes to it. */
#define LONG_BYTES (16 * GIB)
#define PATTERN_BYTES (48 * MIB)
#define PATIENT_S 80

static struct xcopyd *daemon_, *peer;
static struct tgt *near, *far;
static struct proxy *to_far, *to_peer;
static struct initiator *host;
/* LUN 1 is near; LUN 2 is far; LUN 3 is the peer's, and has XPWRITE. */
static struct disk data, parity, smart;
static struct tgt_lun long_target;

static int start_arrays(void **state)
{
    (void)state;
    near = tgt_start(NULL);
    far = tgt_start(NULL);
    data = disk_on_tgt(near, DISK_BYTES, 512, 1);
    parity = disk_on_tgt(far, DISK_BYTES, 512, 2);
    parity.lun = 2;
    smart = disk_in_file(3, DISK_BYTES, 512, 3);
    long_target = tgt_add_disk(near, (struct tgt_disk){ .size_bytes = LONG_BYTES });
    const char *long_path = scratch_path("long.img");
    pattern_create(long_path, PATTERN_BYTES, 4);
    assert_int_equal(truncate(long_path, LONG_BYTES), 0);
    tgt_add_disk(far, (struct tgt_disk){ .path = long_path });
    peer = xcopyd_start("[lun 1]\ndevice = %s\n", smart.path);
    to_far = proxy_start(far->portal, 0);
    to_peer = proxy_start(peer->portal, 0);
    return 0;
}

static int stop_arrays(void **state)
{
    (void)state;
    proxy_stop(to_far);
    proxy_stop(to_peer);
    xcopyd_stop(peer);
    return 0;
}

static const char *luns;

static const char *configuration(unsigned device_timeout_s)
{
    return scratch_text("[daemon]\ndevice_timeout = %u\n%s", device_timeout_s, luns);
}

/* A test is impatient only while the far array is gone, and then has the near disks as files, so a
 * busy machine cannot make anything else time out. */
static void set_timeout(unsigned device_timeout_s)
{
    xcopyd_reload(daemon_, "%s", configuration(device_timeout_s));
}

enum near_disks {
    ON_THE_ARRAY,
    AS_FILES
};

/* Each test has a daemon of its own, and so an empty history. */
static void start_daemon(enum near_disks near_disks)
{
    luns = scratch_text("[lun 1]\ndevice = %s\n[lun 2]\ndevice = iscsi://%s/%s/1\n"
                        "[lun 3]\ndevice = iscsi://%s/%s/1\n[lun 4]\ndevice = %s\n"
                        "[lun 5]\ndevice = iscsi://%s/%s/2\n",
                        near_disks == AS_FILES ? data.path : data.url, proxy_portal(to_far),
                        far->name, proxy_portal(to_peer), peer->name,
                        near_disks == AS_FILES ? long_target.path : long_target.url,
                        proxy_portal(to_far), far->name);
    daemon_ = xcopyd_start("%s", configuration(PATIENT_S));
    host = host_login(daemon_, NULL);
    for (uint16_t lun = 1; lun <= 5; lun++)
        WAIT_UNTIL(initiator_clear_attentions(host, lun).status == 0);
}

static int stop_daemon(void **state)
{
    (void)state;
    proxy_freeze(to_far, false);
    initiator_close(host);
    xcopyd_stop(daemon_);
    assert_disk(&data);
    assert_disk(&parity);
    assert_disk(&smart);
    return 0;
}

static const char *history(void)
{
    return XCOPYCTL_OK(daemon_, "--json", "jobs");
}

static const struct extent some = { &data, 10, 8 };

static struct initiator_command update_of(const struct disk *secondary)
{
    struct other address = { .cscd = host_cscd(host, secondary->lun, 0).data, .lba = 200 };

    return extended(64, 0, some, address, fresh_data(extent_len(some)));
}

static void model_update(const struct disk *secondary, struct initiator_command command)
{
    model_extended(some, model_at(secondary, 200), command.out);
}

static void assert_parity_stale(struct initiator_result result, struct initiator_command command)
{
    assert_scsi_sense(result, 0xb, 0x0d00);
    assert_int_equal(sense_information(result), some.lba);
    memcpy(extent_model(some), command.out, extent_len(some));
    assert_contains(history(), "parity may be stale for blocks 10 to 17, in the secondary's blocks "
                               "200 to 207");
    assert_contains(xcopyd_log(daemon_), "LUN 1: parity may be stale for blocks 10 to 17");
}

static bool data_is_written(struct initiator_command command)
{
    uint8_t got[4096];

    image_read(data.path, some.lba * 512, got, sizeof(got));
    return memcmp(got, command.out, sizeof(got)) == 0;
}

static void only_a_secondary_without_xpwrite_is_read(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct initiator_command by_xpwrite = update_of(&smart), by_reading = update_of(&parity);
    uint64_t from_peer = proxy_counts(to_peer).bytes_to_client;
    uint64_t from_far = proxy_counts(to_far).bytes_to_client;

    assert_scsi_good(initiator_run(host, &by_xpwrite));
    model_update(&smart, by_xpwrite);
    assert_scsi_good(initiator_run(host, &by_reading));
    model_update(&parity, by_reading);
    assert_in_range(proxy_counts(to_peer).bytes_to_client - from_peer, 1, 1024);
    assert_in_range(proxy_counts(to_far).bytes_to_client - from_far, 4096, 5120);
    assert_lacks(history(), "xdwrite");
}

/* The command's write is lost with its connection, and the array is there again at once. */
static struct initiator_result lose_the_write(struct initiator_command command)
{
    uint64_t held = proxy_counts(to_peer).held_bytes;

    proxy_hold(to_peer);
    uint32_t tag = initiator_send(host, &command);
    WAIT_UNTIL(proxy_counts(to_peer).held_bytes >= held + 4096);
    proxy_cut(to_peer);
    return initiator_collect(host, tag);
}

static void an_xpwrite_whose_result_is_unknown_is_never_sent_again(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct initiator_command command = update_of(&smart);
    struct extent direct = { &smart, 300, 8 };
    const uint8_t *delta = fresh_data(4096);

    assert_parity_stale(lose_the_write(command), command);

    /* A new command still works, and the host is not invited to repeat its own XPWRITE. */
    assert_scsi_good(host_run(host, plain(XPWRITE, 10, 0, direct, delta, NULL)));
    xor_bytewise(extent_model(direct), delta, 4096);
    assert_scsi_sense(lose_the_write(plain(XPWRITE, 10, 0, direct, delta, NULL)), 3, 0x0c00);
    assert_contains(history(), "parity may be stale in blocks 300 to 307");
}

static void the_secondarys_own_answer_reaches_the_host(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct initiator_command command = update_of(&parity);

    assert_int_equal(truncate(parity.path, 0), 0);
    struct initiator_result result = initiator_run(host, &command);
    disk_restore(&parity);

    assert_parity_stale(result, command);
    assert_true(result.sense[8] >= 18);
    assert_int_equal(result.sense[result.sense[8]], 0x02);
    assert_int_equal(result.sense[result.sense[8] + 1 + 2], 0x03);
}

static void a_primary_that_refuses_leaves_the_parity_alone(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct initiator_command command = update_of(&parity);

    assert_int_equal(truncate(data.path, 0), 0);
    assert_int_equal(initiator_run(host, &command).key, 3);
    disk_restore(&data);

    tgt_admin(near, "--op update --mode logicalunit --tid 1 --lun 1 --params readonly=1");
    struct initiator_result result = initiator_run(host, &command);
    tgt_admin(near, "--op update --mode logicalunit --tid 1 --lun 1 --params readonly=0");
    assert_scsi_sense(result, 7, 0x2700);
    assert_lacks(history(), "stale");
}

static void a_dead_secondary_stops_further_updates(void **state)
{
    (void)state;
    start_daemon(AS_FILES);
    struct initiator_command first = update_of(&parity), second = update_of(&parity);

    proxy_freeze(to_far, true);
    uint32_t tag = initiator_send(host, &first);
    WAIT_UNTIL(data_is_written(first));
    set_timeout(1);
    assert_parity_stale(initiator_collect(host, tag), first);
    assert_scsi_sense(initiator_run(host, &second), 0xa, 0x0d02);
    assert_disk(&data);

    set_timeout(PATIENT_S);
    proxy_freeze(to_far, false);
    WAIT_UNTIL(initiator_run(host, &second).status == 0);
    model_update(&parity, second);
}

/* Returns once the data is written, with the parity held up. */
static uint32_t stall_before_the_parity(void)
{
    struct initiator_command command = update_of(&parity);

    proxy_freeze(to_far, true);
    uint32_t tag = initiator_send(host, &command);
    WAIT_UNTIL(data_is_written(command));
    model_update(&parity, command);
    return tag;
}

static void an_abort_or_a_reset_waits_for_the_parity(void **state)
{
    (void)state;
    const int functions[] = { ABORT_TASK, LUN_RESET };

    start_daemon(ON_THE_ARRAY);
    for (size_t i = 0; i < COUNT_OF(functions); i++) {
        uint32_t request = initiator_send_manage(host, functions[i], 1, stall_before_the_parity());
        initiator_ping(host);
        assert_false(initiator_answered(host, request, 50));
        proxy_freeze(to_far, false);
        assert_scsi_status(initiator_collect(host, request), 0);
        assert_disk(&parity);
    }
    assert_lacks(history(), "stale");
}

static void a_lost_session_or_a_shutdown_finishes_the_parity(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    stall_before_the_parity();
    initiator_close(host);
    host = host_login(daemon_, NULL);
    proxy_freeze(to_far, false);

    stall_before_the_parity();
    child_signal(daemon_->child, SIGTERM);
    WAIT_UNTIL(!port_is_open("127.0.0.1", daemon_->port));
    proxy_freeze(to_far, false);
    assert_int_equal(child_wait(daemon_->child).status, 0);
    xcopyd_restart(daemon_);
}

static void an_abort_before_the_write_changes_nothing(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct extent extent = { &parity, 0, 8 };
    struct other secondary = { .cscd = host_cscd(host, 1, 0).data };
    const uint8_t *blocks = fresh_data(4096);

    /* The first waits for its read, and the others for the first one's range lock. */
    proxy_freeze(to_far, true);
    uint64_t sent = proxy_counts(to_far).bytes_to_server;
    host_send(host, extended(64, 0, extent, secondary, blocks));
    WAIT_UNTIL(proxy_counts(to_far).bytes_to_server > sent);
    host_send(host, plain(XDWRITE, 10, 0, extent, blocks, NULL));
    host_send(host, extended(64, 0, extent, secondary, blocks));
    host_send(host, from_sources(REGENERATE, 32, 0, extent, SOURCES(secondary)));
    uint32_t request = initiator_send_manage(host, ABORT_TASK_SET, 2, 0);
    initiator_ping(host);
    proxy_freeze(to_far, false);
    assert_scsi_status(initiator_collect(host, request), 0);
    assert_nothing_kept(host, extent);
    assert_lacks(history(), "stale");
}

/* Aborts an XDWRITE while its write is on the way. Returns false if it had ended by then. */
static bool abort_during_the_write(struct extent extent, const uint8_t *blocks,
                                   unsigned round_trip_ms)
{
    uint64_t sent = proxy_counts(to_far).bytes_to_server;

    proxy_set_round_trip(to_far, round_trip_ms);
    uint32_t tag = host_send(host, plain(XDWRITE, 10, 0, extent, blocks, NULL));
    WAIT_UNTIL(proxy_counts(to_far).bytes_to_server > sent + 4096);
    proxy_freeze(to_far, true);
    proxy_set_round_trip(to_far, 0);
    uint32_t request = initiator_send_manage(host, ABORT_TASK, 2, tag);
    initiator_ping(host);
    proxy_freeze(to_far, false);
    struct initiator_result answer = initiator_collect(host, request);
    if (!initiator_answered(host, tag, 0)) {
        assert_scsi_status(answer, 0);
        return true;
    }
    assert_scsi_good(initiator_collect(host, tag));
    assert_scsi_good(host_run(host, plain(XDREAD, 10, 0, extent, NULL, scratch_alloc(4096))));
    return false;
}

static void an_xdwrite_that_is_aborted_too_late_is_recorded(void **state)
{
    (void)state;
    start_daemon(ON_THE_ARRAY);
    struct extent extent = { &parity, 40, 8 };
    const uint8_t *blocks = fresh_data(4096);

    for (unsigned round_trip_ms = 100; !abort_during_the_write(extent, blocks, round_trip_ms);) {
        round_trip_ms *= 4;
        assert_true(round_trip_ms < 10000);
    }
    memcpy(extent_model(extent), blocks, 4096);
    assert_nothing_kept(host, extent);
    assert_contains(history(), "parity may be stale for blocks 40 to 47");
}

static void a_rebuild_whose_source_vanishes_says_how_far_it_came(void **state)
{
    (void)state;
    start_daemon(AS_FILES);
    struct disk target = { .lun = 4, .block_len = 512 };
    struct extent whole = { &target, 0, LONG_BYTES / 512 };
    struct source_set set = SOURCES({ .cscd = host_cscd(host, 5, 0).data });

    proxy_set_round_trip(to_far, 200);
    uint32_t tag = host_send(host, from_sources(REBUILD, 32, 0, whole, set));
    WAIT_UNTIL(image_allocated_bytes(long_target.path) >= 2 * MIB);
    proxy_freeze(to_far, true);
    set_timeout(1);
    tgt_kill(far);
    proxy_freeze(to_far, false);
    struct initiator_result result = initiator_collect(host, tag);
    proxy_set_round_trip(to_far, 0);

    assert_scsi_sense(result, 0xb, 0x0d00);
    assert_in_range(sense_information(result), 1, whole.blocks - 1);
    assert_image_pattern(long_target.path, 0,
                         min_u64(sense_information(result) * 512, PATTERN_BYTES), 4, 0);
    assert_contains(history(), "\"failed\"");
}

#define TEST(name) cmocka_unit_test_teardown(name, stop_daemon)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(only_a_secondary_without_xpwrite_is_read),
        TEST(an_xpwrite_whose_result_is_unknown_is_never_sent_again),
        TEST(the_secondarys_own_answer_reaches_the_host),
        TEST(a_primary_that_refuses_leaves_the_parity_alone),
        TEST(a_dead_secondary_stops_further_updates),
        TEST(an_abort_or_a_reset_waits_for_the_parity),
        TEST(a_lost_session_or_a_shutdown_finishes_the_parity),
        TEST(an_abort_before_the_write_changes_nothing),
        TEST(an_xdwrite_that_is_aborted_too_late_is_recorded),
        TEST(a_rebuild_whose_source_vanishes_says_how_far_it_came),
    };
    return cmocka_run_group_tests(tests, start_arrays, stop_arrays);
}
