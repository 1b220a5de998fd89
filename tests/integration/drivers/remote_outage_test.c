/* A real array behind a link that fails, in a network namespace of this program's own. */
#include "tests/integration/drivers/rig.h"
#include "tests/lib/proxy/proxy.h"

#include <errno.h>
#include <sched.h>

#define OUTAGE_TEST(test) cmocka_unit_test_setup_teardown(test, setup, teardown)

static struct tgt *tgt;
static struct tgt_lun lun;
static struct proxy *proxy;
static struct device *device;

static int setup(void **state)
{
    rig_setup(state);
    tgt = tgt_start(NULL);
    lun = tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = 8 * MIB, .seed = 1 });
    proxy = proxy_start(tgt->portal, 0);
    device = open_at(tgt->name, proxy_portal(proxy), lun.number);
    return 0;
}

static int teardown(void **state)
{
    device_unref(device);
    rig_teardown(state);
    proxy_stop(proxy);
    tgt_kill(tgt);
    return 0;
}

static void add_direct_route(void)
{
    struct route routes[] = { route_to(tgt->name, proxy_portal(proxy)),
                              route_to(tgt->name, tgt_add_portal(tgt, "127.0.0.1")) };
    device_unref(device);
    device = open_routes(routes, 2, lun.number);
}

static struct request *hold_a_write(void)
{
    proxy_hold(proxy);
    struct request *request = submit_write(device, 16, 8, 2);
    RUN_UNTIL(proxy_counts(proxy).held_bytes > 8 * BLOCK);
    return request;
}

static void assert_the_held_write_never_lands(void)
{
    assert_done(await(submit_write(device, 16, 8, 3)));
    proxy_release(proxy);
    assert_reads(device, 16, 8, 3);
    assert_image_copied(lun.path, 16 * BLOCK, 8 * BLOCK, 3, 16 * BLOCK, 1);
}

/* This shows that the danger is real, and so that the tests after it can fail. */
static void a_held_write_does_land_if_its_session_stays_open(void **state)
{
    (void)state;
    struct request *request = hold_a_write();
    remote_pool_set_timeout(rig.pool, 100);
    proxy_refuse(proxy, true);
    proxy_cut(proxy);
    assert_int_equal(await(request)->fault, FAULT_UNANSWERED);
    assert_true(device->unreachable);
    assert_image_pattern(lun.path, 0, MIB, 1, 0);

    uint8_t found[BLOCK], late[BLOCK];
    pattern_fill(late, BLOCK, 2, 23 * BLOCK);
    proxy_release(proxy);
    WAIT_UNTIL((image_read(lun.path, 23 * BLOCK, found, BLOCK), memcmp(found, late, BLOCK) == 0));
}

static void a_held_write_never_lands_after_the_next_login(void **state)
{
    (void)state;
    struct request *request = hold_a_write();
    proxy_cut(proxy);
    assert_done(await(request));
    assert_int_equal(device->interruptions, 1);
    assert_the_held_write_never_lands();
}

static void a_held_write_never_lands_after_a_login_through_another_portal(void **state)
{
    (void)state;
    add_direct_route();
    struct request *request = hold_a_write();
    proxy_refuse(proxy, true);
    proxy_cut(proxy);
    assert_done(await(request));
    assert_the_held_write_never_lands();
}

static void rename_interface(const char *from, const char *to)
{
    child_run_ok(ARGV("ip", "link", "set", from, "down"));
    child_run_ok(ARGV("ip", "link", "set", from, "name", to, "up"));
}

static void a_held_write_never_lands_after_a_login_through_another_port_of_ours(void **state)
{
    (void)state;
    struct route routes[] = { route_to(tgt->name, proxy_portal(proxy)),
                              route_to(tgt->name, proxy_portal(proxy)) };
    routes[0].port = 3;
    routes[1].port = 4;
    text_copy(routes[0].interface, sizeof(routes[0].interface), "lo");
    device_unref(device);
    device_unref(open_routes(routes, 1, lun.number));
    device = open_routes(routes, 2, lun.number);

    struct request *request = hold_a_write();
    rename_interface("lo", "renamed");
    proxy_cut(proxy);
    const struct io *io = await(request);
    rename_interface("renamed", "lo");
    assert_done(io);
    assert_the_held_write_never_lands();
}

static void a_silent_portal_is_left_within_the_timeout(void **state)
{
    (void)state;
    add_direct_route();
    remote_pool_set_timeout(rig.pool, 4000);
    proxy_freeze(proxy, true);
    assert_done(await(hold_a_write()));
    proxy_freeze(proxy, false);
    assert_the_held_write_never_lands();
}

static void a_cancelled_write_ends_only_once_it_cannot_land(void **state)
{
    (void)state;
    struct request *request = hold_a_write();
    device_cancel(&request->io);
    proxy_refuse(proxy, true);
    proxy_cut(proxy);
    rig_run_for(0.1);
    assert_false(request->done);

    proxy_refuse(proxy, false);
    assert_int_equal(await(request)->fault, FAULT_CANCELLED);
    proxy_release(proxy);
    assert_reads(device, 0, 64, 1);
}

static void the_doubt_outlives_the_device(void **state)
{
    (void)state;
    struct request *request = hold_a_write();
    remote_pool_set_timeout(rig.pool, 100);
    proxy_refuse(proxy, true);
    proxy_cut(proxy);
    assert_int_equal(await(request)->fault, FAULT_UNANSWERED);
    device_unref(device);

    remote_pool_set_timeout(rig.pool, LONG_TIMEOUT_MS);
    device = open_at(tgt->name, tgt->portal, lun.number);
    assert_the_held_write_never_lands();
}

static void cuts_in_mid_transfer_lose_nothing(void **state)
{
    (void)state;
    add_direct_route();
    struct request *writes[8], *reads[8];
    for (size_t i = 0; i < COUNT_OF(writes); i++) {
        writes[i] = submit_write(device, i * 1024, 1024, 2);
        reads[i] = submit_read(device, 8192 + i * 1024, 1024);
    }
    RUN_UNTIL(proxy_counts(proxy).bytes_to_server > 300 * KIB);
    proxy_cut(proxy);
    RUN_UNTIL(proxy_counts(proxy).bytes_to_server > MIB || writes[7]->done);
    proxy_refuse(proxy, true);
    proxy_cut(proxy);
    for (size_t i = 0; i < COUNT_OF(writes); i++) {
        assert_done(await(writes[i]));
        assert_done(await(reads[i]));
        assert_pattern(reads[i]->io.data, 1024 * BLOCK, 1, (8192 + i * 1024) * BLOCK);
    }
    assert_image_copied(lun.path, 0, 4 * MIB, 2, 0, 1);
}

static void a_dead_array_is_unreachable_and_then_recovers_by_itself(void **state)
{
    (void)state;
    remote_pool_set_timeout(rig.pool, 200);
    tgt_kill(tgt);
    RUN_UNTIL(device->interruptions > 0);
    assert_int_equal(await(submit_write(device, 0, 8, 2))->fault, FAULT_UNREACHABLE);
    assert_true(device->unreachable);

    /* It is not waited for all over again, or this would take the test's whole patience. */
    remote_pool_set_timeout(rig.pool, PATIENCE_S * 2000);
    assert_int_equal(await(submit_read(device, 0, 8))->fault, FAULT_UNREACHABLE);
    tgt_restart(tgt);
    RUN_UNTIL(!device->unreachable);
    assert_reads(device, 0, 64, 1);
}

static void a_request_rides_out_a_restart_and_a_freeze(void **state)
{
    (void)state;
    tgt_kill(tgt);
    struct request *request = submit_write(device, 0, 8, 2);
    RUN_UNTIL(proxy_counts(proxy).connections > 2);
    tgt_restart(tgt);
    assert_done(await(request));

    tgt_freeze(tgt);
    remote_pool_set_timeout(rig.pool, 300);
    assert_int_equal(await(submit_read(device, 0, 8))->fault, FAULT_UNREACHABLE);
    remote_pool_set_timeout(rig.pool, LONG_TIMEOUT_MS);
    tgt_thaw(tgt);
    RUN_UNTIL(!device->unreachable);
    assert_reads(device, 0, 8, 2);
}

static void swap_disk(const char *path, uint64_t size)
{
    pattern_create(path, size, 7);
    tgt_admin(tgt, "--op delete --mode logicalunit --tid 1 --lun %u", lun.number);
    tgt_admin(tgt, "--op new --mode logicalunit --tid 1 --lun %u -b %s", lun.number, path);
}

static void a_disk_swapped_under_a_live_session_is_not_written(void **state)
{
    (void)state;
    device_unref(device);
    rig.trust_ms = 1;
    rig_new_pool(0);
    device = open_at(tgt->name, tgt->portal, lun.number);
    const char *path = scratch_path("swapped.img");
    swap_disk(path, 8 * MIB);
    rig_run_for(0.002);
    assert_int_equal(await(submit_write(device, 0, 8, 2))->fault, FAULT_STALE);
    assert_image_pattern(path, 0, MIB, 7, 0);
}

static void a_disk_resized_during_an_outage_is_not_written(void **state)
{
    (void)state;
    tgt_kill(tgt);
    pattern_create(lun.path, 4 * MIB, 7);
    tgt_restart(tgt);
    assert_int_equal(await(submit_write(device, 0, 8, 2))->fault, FAULT_STALE);
    assert_image_pattern(lun.path, 0, MIB, 7, 0);
}

static int enter_own_network(void **state)
{
    (void)state;
    if (unshare(CLONE_NEWNET) < 0)
        fixture_fail("cannot make a network namespace: %s", strerror(errno));
    child_run_ok(ARGV("ip", "link", "set", "lo", "up"));
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        OUTAGE_TEST(a_held_write_does_land_if_its_session_stays_open),
        OUTAGE_TEST(a_held_write_never_lands_after_the_next_login),
        OUTAGE_TEST(a_held_write_never_lands_after_a_login_through_another_portal),
        OUTAGE_TEST(a_held_write_never_lands_after_a_login_through_another_port_of_ours),
        OUTAGE_TEST(a_silent_portal_is_left_within_the_timeout),
        OUTAGE_TEST(a_cancelled_write_ends_only_once_it_cannot_land),
        OUTAGE_TEST(the_doubt_outlives_the_device),
        OUTAGE_TEST(cuts_in_mid_transfer_lose_nothing),
        OUTAGE_TEST(a_dead_array_is_unreachable_and_then_recovers_by_itself),
        OUTAGE_TEST(a_request_rides_out_a_restart_and_a_freeze),
        OUTAGE_TEST(a_disk_swapped_under_a_live_session_is_not_written),
        OUTAGE_TEST(a_disk_resized_during_an_outage_is_not_written),
    };
    return cmocka_run_group_tests(tests, enter_own_network, NULL);
}
