/* Logins, redirects, standby ports, portal groups and further sessions, on the scripted array. */
#include "tests/integration/drivers/scripted_rig.h"
#include "tests/lib/proxy/proxy.h"

#define LISTEN(...) scripted_listen(array, (struct scripted_portal){ __VA_ARGS__ })

static uint16_t port_of(const char *address)
{
    return route_to(TARGET, address).portal.port;
}

static const char *redirect_to(const char *address, uint16_t status)
{
    const char *key = scratch_text("TargetAddress=%s,1", address);
    return LISTEN(.login_status = status, .keys = { (const uint8_t *)key, strlen(key) + 1 });
}

static struct remote_result fail_to_open(const char *address)
{
    struct route route = route_to(TARGET, address);
    struct opening opening = try_open(&route, 1, 1);
    assert_null(opening.result.device);
    return opening.result;
}

static struct device *open_either(const char *first, const char *second)
{
    struct route routes[] = { route_to(TARGET, first), route_to(TARGET, second) };
    return open_routes(routes, 2, 1);
}

static void redirects_are_followed_inside_the_array_only(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    const char *moved = redirect_to(redirect_to(proxy_portal(proxy), 0x0102), 0x0101);
    rig.forbidden_port = proxy_port(proxy);
    struct remote_result result = fail_to_open(moved);
    assert_int_equal(result.failure, REMOTE_REDIRECTED);
    assert_string_equal(netaddr_text(&result.redirect).text, proxy_portal(proxy));
    assert_int_equal(fail_to_open(proxy_portal(proxy)).failure, REMOTE_NO_CONNECTION);
    const char *by_name = scratch_text("localhost:%u", proxy_port(proxy));
    assert_contains(fail_to_open(redirect_to(by_name, 0x0101)).errmsg.text, "numeric");
    assert_int_equal(proxy_counts(proxy).connections, 0);

    rig.forbidden_port = 0;
    struct device *device = open_at(TARGET, moved, 1);
    assert_reads(device, 0, 8, 1);

    rig.forbidden_port = proxy_port(proxy);
    remote_pool_recheck(rig.pool);
    remote_pool_set_timeout(rig.pool, 100);
    assert_int_equal(await(submit_read(device, 0, 8))->fault, FAULT_UNREACHABLE);
    assert_int_equal(proxy_counts(proxy).connections, 1);
    device_unref(device);
    proxy_stop(proxy);
}

static void a_long_chain_of_redirects_is_given_up(void **state)
{
    (void)state;
    const char *address = portal;
    for (int i = 0; i < 4; i++)
        address = redirect_to(address, 0x0101);
    device_unref(open_at(TARGET, address, 1));
    assert_contains(fail_to_open(redirect_to(address, 0x0101)).errmsg.text, "too many");
}

static void login_replies_are_vetted(void **state)
{
    (void)state;
    device_unref(open_at(TARGET, LISTEN(.dribbles = true), 1));
    device_unref(open_at(TARGET, LISTEN(.prefers_chap = true), 1));
    assert_contains(fail_to_open(LISTEN(.keys = KEYS("MaxRecvDataSegmentLength=0"))).errmsg.text,
                    "out of range");

    struct route route = route_to(TARGET, LISTEN(.skips_security = true));
    route.chap = (struct chap){ "us", "our-own-secret" };
    route.mutual_chap = (struct chap){ "array", "the-arrays-secret" };
    struct opening opening = try_open(&route, 1, 1);
    assert_int_equal(opening.result.failure, REMOTE_REFUSED);
    assert_contains(opening.result.errmsg.text, "did not authenticate itself");
}

static void isids_are_distinct_and_stable(void **state)
{
    (void)state;
    struct route routes[] = { route_to(TARGET, portal), route_to(TARGET, portal),
                              route_to(TARGET, portal), route_to(TARGET, LISTEN(.group = 1)) };
    routes[1].port = 3;
    text_copy(routes[2].subsystem, sizeof(routes[2].subsystem), "another");
    for (unsigned i = 0; i < COUNT_OF(routes); i++) {
        device_unref(open_routes(&routes[i], 1, 1));
        assert_int_equal(scripted_isid(array, i) & 0xffff, 0x1234);
        for (unsigned j = 0; j < i; j++)
            assert_int_not_equal(scripted_isid(array, i), scripted_isid(array, j));
    }
    rig_new_pool(0);
    device_unref(open_routes(&routes[3], 1, 1));
    assert_int_equal(scripted_logins(array), 5);
    assert_int_equal(scripted_isid(array, 4), scripted_isid(array, 3));
}

static void a_standby_port_is_passed_over(void **state)
{
    (void)state;
    const char *second = LISTEN(.group = 2);
    struct route routes[] = { route_to(TARGET, portal), route_to(TARGET, second) };
    ALWAYS(BYTES(0x00), .port = port_of(portal), .sense_code = 0x02040b);
    struct opening opening = try_open(routes, 2, 1);
    assert_int_equal(opening.portal_port, port_of(second));

    /* They swap roles, and this time only the data is refused. */
    scripted_clear(array);
    ALWAYS(WRITE, .port = port_of(second), .sense_code = 0x02040b);
    assert_done(await(submit_write(opening.result.device, 0, 8, 2)));
    assert_disk(0, 8, 2);
    assert_int_equal(count_of(0x8a), 2);
    device_unref(opening.result.device);
}

static void a_route_to_another_disk_is_not_failed_over_to(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    const char *wrong = LISTEN(.group = 1);
    struct device *device = open_at(TARGET, proxy_portal(proxy), 1);
    struct device *both = open_either(proxy_portal(proxy), wrong);
    ALWAYS(PAGE(0x80), .port = port_of(wrong), .data = BYTES(0, 0x80, 0, 1, '7'));
    proxy_stop(proxy);
    RUN_UNTIL(device->interruptions > 0);
    assert_int_equal(await(submit_write(both, 0, 8, 2))->fault, FAULT_STALE);
    assert_int_equal(count_of(0x8a), 0);
    device_unref(both);
    device_unref(device);
}

static void a_silent_first_route_does_not_hold_up_the_opening(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    proxy_freeze(proxy, true);
    struct device *device = open_either(proxy_portal(proxy), portal);
    struct proxy_counts counts = proxy_counts(proxy);
    assert_true(counts.connections == 1 && counts.open_connections == 1);
    device_unref(device);

    rig_new_pool(0);
    remote_pool_set_timeout(rig.pool, 100);
    assert_contains(fail_to_open(proxy_portal(proxy)).errmsg.text, "no answer to our login");
    assert_int_equal(proxy_counts(proxy).connections, 2);
    proxy_stop(proxy);
}

/* Returns once a write of pattern 2 to the first 8 blocks is lost in a portal that has gone silent,
 * and the device has moved to another portal group. */
static struct request *lose_a_write(struct proxy *proxy, struct device **device)
{
    device_unref(open_at(TARGET, proxy_portal(proxy), 1));
    *device = open_either(proxy_portal(proxy), LISTEN(.group = 2));
    remote_pool_set_timeout(rig.pool, 600);
    proxy_hold(proxy);
    proxy_freeze(proxy, true);
    struct request *lost = submit_write(*device, 0, 8, 2);
    RUN_UNTIL((*device)->interruptions == 2 || lost->done);
    return lost;
}

static void only_the_blocks_of_a_lost_write_wait_for_a_silent_portal_group(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    struct device *device;
    struct request *lost = lose_a_write(proxy, &device);
    device_cancel(&lost->io);
    assert_int_equal(await(lost)->fault, FAULT_UNANSWERED);

    remote_pool_set_timeout(rig.pool, LONG_TIMEOUT_MS);
    struct request *newer = submit_write(device, 7, 1, 3);
    struct route unlisted = route_to(TARGET, LISTEN(.group = 2));
    text_copy(unlisted.subsystem, sizeof(unlisted.subsystem), "known by its address");
    struct device *same_name = open_routes(&unlisted, 1, 1);
    struct request *overlapping = submit_write(same_name, 6, 1, 3);
    assert_done(await(submit_write(same_name, 16, 8, 3)));
    assert_done(await(submit_write(device, 8, 8, 3)));
    assert_reads(device, 0, 8, 1);
    assert_int_equal(count_of(0x8a), 2);

    proxy_freeze(proxy, false);
    assert_done(await(newer));
    assert_done(await(overlapping));
    proxy_release(proxy);
    assert_disk(6, 18, 3);
    device_unref(same_name);
    device_unref(device);
    proxy_stop(proxy);
}

static void a_lost_write_outwaits_a_portal_group_that_stays_silent(void **state)
{
    (void)state;
    rig.linger_ms = 1500;
    rig_new_pool(0);
    struct proxy *proxy = proxy_start(portal, 0);
    struct device *device;
    double began = now_s();
    assert_done(await(lose_a_write(proxy, &device)));
    assert_true(now_s() - began >= 1.5);
    assert_disk(0, 8, 2);
    device_unref(device);
    proxy_stop(proxy);
}

static void a_login_ends_when_its_address_is_no_longer_covered(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    struct route route = route_to(TARGET, proxy_portal(proxy));
    struct opening opening = { 0 };
    proxy_freeze(proxy, true);
    assert_non_null(remote_open(rig.pool, &route, 1, lun_from_number(1), rig_opened, &opening));
    RUN_UNTIL(proxy_counts(proxy).connections == 1);
    rig.forbidden_port = proxy_port(proxy);
    remote_pool_recheck(rig.pool);
    proxy_freeze(proxy, false);
    RUN_UNTIL(opening.done);
    assert_contains(opening.result.errmsg.text, "no longer covers");
    assert_int_equal(scripted_logins(array), 0);
    proxy_stop(proxy);
}

static void writes_move_on_from_a_portal_group_that_has_let_go(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(portal, 0);
    device_unref(open_at(TARGET, proxy_portal(proxy), 1));
    struct device *device = open_either(proxy_portal(proxy), LISTEN(.group = 2));
    ONCE(WRITE, .act = ACT_RUN_AND_DROP);
    proxy_refuse(proxy, true);
    assert_done(await(submit_write(device, 0, 8, 2)));
    assert_int_equal(count_of(0x8a), 2);
    device_unref(device);
    proxy_stop(proxy);
}

static void a_stuck_command_ends_with_its_session(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    remote_pool_set_timeout(rig.pool, 600);
    ONCE(WRITE, .act = ACT_IGNORE);
    struct request *request = submit_write(device, 0, 8, 2);
    RUN_UNTIL(count_of(0x8a) == 1);
    device_cancel(&request->io);
    assert_int_not_equal(await(request)->fault, FAULT_NONE);
    assert_int_equal(scripted_logins(array), 2);
    assert_int_equal(scripted_isid(array, 1), scripted_isid(array, 0));
    device_unref(device);
}

static void a_slow_command_outlasts_the_device_timeout_while_pings_are_answered(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    remote_pool_set_timeout(rig.pool, 1000);
    ONCE(BYTES(0x01), .act = ACT_IGNORE);
    struct request *rewind = submit(
        device, (struct io){ .op = IO_COMMAND, .command = { { 0x01 }, 6, .timeout_ms = 3600000 } });
    rig_run_for(1.4);
    assert_false(rewind->done);
    assert_int_equal(scripted_logins(array), 1);
    device_cancel(&rewind->io);
    assert_int_equal(await(rewind)->fault, FAULT_UNANSWERED);
    device_unref(device);
}

static void a_request_to_log_out_is_a_reconnect(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(READ, .act = ACT_ASK_LOGOUT);
    assert_reads(device, 0, 8, 1);
    assert_int_equal(scripted_logins(array), 2);
    assert_int_equal(device->interruptions, 1);
    device_unref(device);
}

/* libiscsi still has the data queued when such an answer ends the task. */
static void an_answer_ahead_of_the_data_drops_the_connection(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(LISTEN(.wants_r2t = true), 0);
    struct device *device = open_at(TARGET, proxy_portal(proxy), 1);
    struct request *request = submit_write(device, 0, 256, 2);
    RUN_UNTIL(proxy_counts(proxy).connections > 1);
    device_cancel(&request->io);
    assert_int_equal(await(request)->fault, FAULT_CANCELLED);
    assert_in_range(proxy_counts(proxy).bytes_to_server, 1, 64 * KIB);
    device_unref(device);
    proxy_stop(proxy);
}

static void write_many(struct device *device, size_t count, uint32_t seed)
{
    struct request **requests = scratch_alloc(count * sizeof(struct request *));
    for (size_t i = 0; i < count; i++)
        requests[i] = submit_write(device, i, 1, seed);
    for (size_t i = 0; i < count; i++)
        assert_done(await(requests[i]));
    assert_disk(0, count, seed);
}

static void more_requests_than_libiscsi_is_given_all_complete(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(WRITE, .skip = 300, .act = ACT_RUN_AND_DROP);
    write_many(device, 1000, 2);
    device_unref(device);
}

/* Keeps the command window full until a further session has carried a write. */
static void crowd(struct device *device, struct proxy *proxy)
{
    struct request *requests[8] = { 0 };
    double began = now_s();
    for (unsigned i = 0; i < 2 * COUNT_OF(requests) || count_of(0x00) < 2; i++) {
        struct request **slot = &requests[i % COUNT_OF(requests)];
        if (*slot)
            assert_done(await(*slot));
        *slot = submit_write(device, i % COUNT_OF(requests), 1, 2);
        assert_true(now_s() - began < PATIENCE_S);
    }
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_done(await(requests[i]));
    RUN_UNTIL(count_of(0xa3) == proxy_counts(proxy).connections);
    assert_reads(device, 0, 8, 2);
}

static void a_far_and_crowded_session_gets_company(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(LISTEN(.window = 2), 0);
    proxy_set_round_trip(proxy, 4);
    struct device *device = open_at(TARGET, proxy_portal(proxy), 1);
    assert_in_range(device->info.round_trip_us, 4000, UINT32_MAX);
    assert_reads(device, 0, 8, 1);
    assert_int_equal(scripted_logins(array), 1);
    crowd(device, proxy);
    assert_in_range(scripted_logins(array), 2, 4);

    /* A reservation that admits only the first session sends everything back to it. */
    ALWAYS(WRITE, .spares_first_session = true, .status = STATUS_RESERVATION_CONFLICT);
    unsigned before, rounds = 0;
    do {
        assert_in_range(rounds++, 0, 200);
        before = count_of(0x8a);
        write_many(device, 16, 3);
    } while (count_of(0x8a) - before == 16);
    before = count_of(0x8a);
    write_many(device, 16, 4);
    assert_int_equal(count_of(0x8a) - before, 16);
    device_unref(device);
    proxy_stop(proxy);
}

static void further_sessions_are_reinstated_and_closed_when_idle(void **state)
{
    (void)state;
    rig_new_pool(500);
    struct proxy *proxy = proxy_start(LISTEN(.window = 2), 0);
    proxy_set_round_trip(proxy, 4);
    struct device *device = open_at(TARGET, proxy_portal(proxy), 1);
    crowd(device, proxy);

    proxy_hold(proxy);
    struct request *requests[4];
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = submit_write(device, i, 1, 3);
    RUN_UNTIL(proxy_counts(proxy).held_bytes >= 2 * BLOCK);
    proxy_cut(proxy);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_done(await(requests[i]));
    write_many(device, 4, 4);
    proxy_release(proxy);
    assert_disk(0, 4, 4);

    RUN_UNTIL(proxy_counts(proxy).open_connections == 1);
    assert_reads(device, 0, 4, 4);
    device_unref(device);
    proxy_stop(proxy);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPTED_TEST(redirects_are_followed_inside_the_array_only),
        SCRIPTED_TEST(a_long_chain_of_redirects_is_given_up),
        SCRIPTED_TEST(login_replies_are_vetted),
        SCRIPTED_TEST(isids_are_distinct_and_stable),
        SCRIPTED_TEST(a_standby_port_is_passed_over),
        SCRIPTED_TEST(a_route_to_another_disk_is_not_failed_over_to),
        SCRIPTED_TEST(a_silent_first_route_does_not_hold_up_the_opening),
        SCRIPTED_TEST(only_the_blocks_of_a_lost_write_wait_for_a_silent_portal_group),
        SCRIPTED_TEST(a_lost_write_outwaits_a_portal_group_that_stays_silent),
        SCRIPTED_TEST(a_login_ends_when_its_address_is_no_longer_covered),
        SCRIPTED_TEST(writes_move_on_from_a_portal_group_that_has_let_go),
        SCRIPTED_TEST(a_stuck_command_ends_with_its_session),
        SCRIPTED_TEST(a_slow_command_outlasts_the_device_timeout_while_pings_are_answered),
        SCRIPTED_TEST(a_request_to_log_out_is_a_reconnect),
        SCRIPTED_TEST(an_answer_ahead_of_the_data_drops_the_connection),
        SCRIPTED_TEST(more_requests_than_libiscsi_is_given_all_complete),
        SCRIPTED_TEST(a_far_and_crowded_session_gets_company),
        SCRIPTED_TEST(further_sessions_are_reinstated_and_closed_when_idle),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
