/* The iSCSI driver against a real array that is in good health. */
#include "tests/integration/drivers/rig.h"
#include "tests/lib/proxy/proxy.h"

#include <sched.h>
#include <sys/mount.h>

static struct tgt *tgt;

static struct device *open_lun(struct tgt_lun lun)
{
    return open_at(tgt->name, tgt->portal, lun.number);
}

static struct tgt_lun add_disk(uint64_t size_bytes, uint32_t seed)
{
    return tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = size_bytes, .seed = seed });
}

static void a_disk_is_described(void **state)
{
    (void)state;
    struct tgt_lun lun = tgt_add_disk(
        tgt, (struct tgt_disk){ .size_bytes = 8 * MIB, .block_len = 4096, .read_only = true });
    struct device *device = open_lun(lun);
    const struct device_info *info = &device->info;
    assert_string_equal(info->name, lun.url);
    assert_string_equal(info->identity.key, scratch_text("iscsi:%s/%u", tgt->name, lun.number));
    assert_string_equal(info->array, "alpha");
    assert_int_equal(info->type, TYPE_BLOCK);
    assert_int_equal(info->block_len, 4096);
    assert_int_equal(info->blocks, 2048);
    assert_true(info->read_only);
    assert_false(info->thin || info->can_xor_write);
    assert_int_equal(info->identity.designator_count, 3);
    assert_int_equal(info->identity.designators[0].type, DESIGNATOR_NAA);
    assert_int_equal(info->identity.designators[0].len, 16);
    assert_int_equal(info->identity.designators[2].type, DESIGNATOR_T10);
    assert_int_equal(device_copy_limit(device, device), 0);
    device_unref(device);
}

static void check_transfers(struct tgt *array)
{
    struct tgt_lun lun = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = 8 * MIB, .seed = 1 });
    struct device *device = open_at(array->name, array->portal, lun.number);
    assert_reads(device, 3, 9001, 1);

    struct request *requests[6];
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = submit_write(device, 7 + i * 2500, 2500, 2);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_done(await(requests[i]));
    assert_done(PERFORM(device, .op = IO_FLUSH));
    assert_image_copied(lun.path, 7 * BLOCK, 15000 * BLOCK, 2, 7 * BLOCK, 1);
    assert_int_equal(device->interruptions, 0);
    device_unref(device);
}

static void data_moves_with_header_digests(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(&(struct tgt_options){ .stock = true });
    tgt_admin(array, "--op update --mode target --tid 1 --name HeaderDigest --value CRC32C");
    check_transfers(array);
    tgt_kill(array);
}

static void data_moves_both_ways(void **state)
{
    (void)state;
    check_transfers(tgt);
}

static void data_moves_over_ipv6_in_small_segments(void **state)
{
    (void)state;
    struct tgt *stock = tgt_start(&(struct tgt_options){ .stock = true, .host = "::1" });
    check_transfers(stock);
    tgt_kill(stock);
}

static void addresses_have_64_bits(void **state)
{
    (void)state;
    struct tgt_lun lun = add_disk(2049 * GIB, 0);
    struct device *device = open_lun(lun);
    uint64_t lba = (UINT64_C(1) << 32) - 2048;
    assert_done(await(submit_write(device, lba, 4096, 5)));
    assert_image_pattern(lun.path, lba * BLOCK, 2 * MIB, 5, lba * BLOCK);
    assert_image_pattern(lun.path, 0, 2 * MIB, 0, 0);
    assert_reads(device, lba, 4096, 5);
    device_unref(device);
}

static void a_thin_disk_is_mapped_zeroed_and_unmapped(void **state)
{
    (void)state;
    struct tgt_lun lun =
        tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = 64 * GIB, .thin = true });
    pattern_write(lun.path, MIB, 2 * MIB, 1);
    pattern_write(lun.path, 40 * GIB, MIB, 1);
    struct device *device = open_lun(lun);
    assert_true(device->info.thin && device->info.holes_read_zero);
    assert_string_equal(map_of(device, 0, device->info.blocks),
                        "-2048 +4096 -83879936 +2048 -50329600");
    assert_string_equal(map_of(device, 2051, 5000), "+4093 -907");

    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 2051, .blocks = 2050));
    assert_image_pattern(lun.path, MIB, 3 * BLOCK, 1, MIB);
    assert_image_pattern(lun.path, 2051 * BLOCK, 2050 * BLOCK, 0, 0);
    assert_image_pattern(lun.path, 4101 * BLOCK, 2043 * BLOCK, 1, 4101 * BLOCK);
    assert_string_equal(map_of(device, 2048, 4096), "+8 -2040 +2048");

    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 4096, .blocks = 1024));
    assert_string_equal(map_of(device, 4096, 2048), "-1024 +1024");
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 0, .blocks = 64, .keep_mapped = true));
    assert_string_equal(map_of(device, 0, 128), "+64 -64");

    assert_done(PERFORM(device, .op = IO_ZERO, .blocks = device->info.blocks));
    assert_string_equal(map_of(device, 0, device->info.blocks), "-134217728");
    assert_false(device->zero_declined);
    device_unref(device);
}

static void a_thick_disk_is_zeroed_without_the_data_being_sent(void **state)
{
    (void)state;
    struct tgt_lun lun = add_disk(4 * MIB, 1);
    struct proxy *proxy = proxy_start(tgt->portal, 0);
    struct device *device = open_at(tgt->name, proxy_portal(proxy), lun.number);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 5, .blocks = 4001, .fua = true));
    assert_image_copied(lun.path, 5 * BLOCK, 4001 * BLOCK, 0, 0, 1);
    assert_in_range(proxy_counts(proxy).bytes_to_server, BLOCK, 8 * KIB);
    assert_string_equal(map_of(device, 0, 8192), "+8192");
    device_unref(device);
    proxy_stop(proxy);
}

/* tgt cannot punch holes there, and says so with a hardware error. */
static void zeros_reach_a_thin_disk_on_ramfs(void **state)
{
    (void)state;
    const char *folder = scratch_subdir("ramfs"), *path = scratch_text("%s/disk", folder);
    assert_int_equal(unshare(CLONE_NEWNS), 0);
    assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    assert_int_equal(mount("none", folder, "ramfs", 0, NULL), 0);
    pattern_create(path, 4 * MIB, 1);
    struct tgt *array = tgt_start(NULL);
    tgt_add_disk(array, (struct tgt_disk){ .path = path, .thin = true });
    struct device *device = open_at(array->name, array->portal, 1);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 5, .blocks = 5000));
    assert_image_copied(path, 5 * BLOCK, 5000 * BLOCK, 0, 0, 1);
    device_unref(device);
    tgt_kill(array);
    assert_int_equal(umount(folder), 0);
}

static void a_hole_of_a_multiple_of_2_to_the_32_blocks_is_skipped(void **state)
{
    (void)state;
    const uint64_t hole_blocks = UINT64_C(2) << 32;
    struct tgt_lun lun = tgt_add_disk(
        tgt, (struct tgt_disk){ .size_bytes = hole_blocks * BLOCK + MIB, .thin = true });
    pattern_write(lun.path, hole_blocks * BLOCK, MIB, 1);
    struct device *device = open_lun(lun);
    assert_string_equal(map_of(device, 0, device->info.blocks),
                        "+2048 -4294965248 +2048 -4294965248 +2048");
    device_unref(device);
}

static void lun_256_is_found_and_no_other_stands_in_for_it(void **state)
{
    (void)state;
    struct tgt *array = tgt_start(NULL);
    tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB, .seed = 1 });
    tgt_admin(array, "--mode logicalunit --op new --tid 1 --lun 256 -b %s", new_image(MIB, 2));
    struct route route = route_to(array->name, array->portal);
    struct opening opening = { 0 };
    remote_open(rig.pool, &route, 1, UINT64_C(0x0100) << 48, rig_opened, &opening);
    RUN_UNTIL(opening.done);
    assert_reads(opening.result.device, 0, 8, 2);
    device_unref(opening.result.device);
    assert_contains(try_open(&route, 1, 257).result.errmsg.text,
                    "to initiator iqn.2026-12.org.example:tester it shows LUN 0, 1, 256");
    tgt_kill(array);
}

static void a_slow_login_is_waited_for(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(tgt->portal, 0);
    struct route route = route_to(tgt->name, proxy_portal(proxy));
    struct opening opening = { 0 };
    proxy_freeze(proxy, true);
    remote_open(rig.pool, &route, 1, 0, rig_opened, &opening);
    rig_run_for(5.3);
    proxy_freeze(proxy, false);
    RUN_UNTIL(opening.done);
    assert_non_null(opening.result.device);
    device_unref(opening.result.device);
    proxy_stop(proxy);
}

static void a_second_opening_costs_no_traffic(void **state)
{
    (void)state;
    struct tgt_lun first = add_disk(MIB, 1), second = add_disk(MIB, 2);
    struct proxy *proxy = proxy_start(tgt->portal, 0);
    device_unref(open_at(tgt->name, proxy_portal(proxy), first.number));
    device_unref(open_at(tgt->name, proxy_portal(proxy), second.number));
    struct proxy_counts before = proxy_counts(proxy);
    assert_int_equal(before.connections, 1);

    struct route routes[] = { route_to(tgt->name, tgt->portal),
                              route_to(tgt->name, proxy_portal(proxy)) };
    routes[1].target[0] = 'I';
    struct opening again = try_open(routes, 2, second.number);
    assert_int_equal(again.portal_port, proxy_port(proxy));
    assert_int_equal(proxy_counts(proxy).bytes_to_server, before.bytes_to_server);
    assert_reads(again.result.device, 0, 8, 2);
    device_unref(again.result.device);
    proxy_stop(proxy);
}

static void only_unused_sessions_are_closed(void **state)
{
    (void)state;
    rig_new_pool(20);
    struct proxy *proxy = proxy_start(tgt->portal, 0);
    struct device *device = open_at(tgt->name, proxy_portal(proxy), 0);
    rig_run_for(0.1);
    assert_int_equal(proxy_counts(proxy).open_connections, 1);
    device_unref(device);
    RUN_UNTIL(proxy_counts(proxy).open_connections == 0);
    proxy_stop(proxy);
}

static void another_port_s_reservation_reaches_the_caller(void **state)
{
    (void)state;
    struct tgt_lun lun = add_disk(MIB, 1);
    struct device *holder = open_lun(lun);
    assert_done(PERFORM(holder, .op = IO_COMMAND, .command = { { 0x16 }, 6 }));
    struct route route = route_to(tgt->name, tgt->portal);
    route.port = 3;
    struct device *other = open_routes(&route, 1, lun.number);
    assert_int_equal(await(submit_write(other, 0, 8, 2))->reply.status, 0x18);
    assert_reads(holder, 0, 8, 1);
    device_unref(other);
    device_unref(holder);
}

static void assert_open_fails(struct route route, unsigned lun, enum remote_failure failure,
                              const char *words)
{
    struct opening opening = try_open(&route, 1, lun);
    assert_contains(opening.result.errmsg.text, words);
    assert_int_equal(opening.result.failure, failure);
    assert_null(opening.result.device);
}

static void failures_to_open_are_told_apart(void **state)
{
    (void)state;
    struct route route = route_to(tgt->name, tgt->portal);
    assert_open_fails(route, 200, REMOTE_NO_UNIT, "no such LUN");
    assert_open_fails(route_to("iqn.2026-12.org.example:absent", tgt->portal), 1, REMOTE_NO_TARGET,
                      "no target of that name");
    assert_open_fails(route_to(tgt->name, scratch_text("127.0.0.1:%u", free_port())), 1,
                      REMOTE_NO_CONNECTION, "refused");

    struct opening opening = { 0 };
    remote_open(rig.pool, &route, 1, UINT64_C(0x0001000200000000), rig_opened, &opening);
    RUN_UNTIL(opening.done);
    assert_int_equal(opening.result.failure, REMOTE_NO_UNIT);
}

static void open_with_true_name(void *context, const struct remote_result *result)
{
    struct route route = route_to(tgt->name, tgt->portal);
    assert_int_equal(result->failure, REMOTE_NO_TARGET);
    remote_open(rig.pool, &route, 1, 0, rig_opened, context);
}

static void a_spelling_that_failed_is_not_used_again(void **state)
{
    (void)state;
    struct route route = route_to(tgt->name, tgt->portal);
    struct opening opening = { 0 };
    route.target[0] = 'I';
    remote_open(rig.pool, &route, 1, 0, open_with_true_name, &opening);
    RUN_UNTIL(opening.done);
    assert_int_equal(opening.result.failure, REMOTE_OK);
    device_unref(opening.result.device);
}

static void the_interface_is_the_port_s_and_not_the_environment_s(void **state)
{
    (void)state;
    struct proxy *proxy = proxy_start(tgt->portal, 0);
    struct route route = route_to(tgt->name, proxy_portal(proxy));
    text_copy(route.interface, sizeof(route.interface), "absent0");
    assert_open_fails(route, 0, REMOTE_NO_CONNECTION, "cannot use interface absent0");
    assert_int_equal(proxy_counts(proxy).connections, 0);

    text_copy(route.interface, sizeof(route.interface), "lo");
    setenv("LIBISCSI_BIND_INTERFACES", "absent0", 1);
    struct device *device = open_routes(&route, 1, 0);
    unsetenv("LIBISCSI_BIND_INTERFACES");
    const char *filter = scratch_text("dport = :%u", proxy_port(proxy));
    assert_contains(child_run_ok(ARGV("ss", "-tnH", filter)), "%lo:");
    device_unref(device);
    proxy_stop(proxy);
}

static void chap_works_both_ways(void **state)
{
    (void)state;
    struct tgt *guarded = tgt_start(&(struct tgt_options){ .chap_user = "us",
                                                           .chap_secret = "our-own-secret",
                                                           .mutual_user = "array",
                                                           .mutual_secret = "the-arrays-secret" });
    struct route route = route_to(guarded->name, guarded->portal);
    assert_open_fails(route, 0, REMOTE_REFUSED, "authentication failed: the target demands CHAP");
    route.chap = (struct chap){ "us", "a-wrong-secret" };
    assert_open_fails(route, 0, REMOTE_REFUSED,
                      "authentication failed: the target refused our CHAP user");
    route.chap = (struct chap){ "us", "our-own-secret" };
    route.mutual_chap = (struct chap){ "array", "not-what-it-knows" };
    assert_open_fails(route, 0, REMOTE_REFUSED, "mutual CHAP failed");
    route.mutual_chap = (struct chap){ "array", "the-arrays-secret" };
    device_unref(open_routes(&route, 1, 0));
    tgt_kill(guarded);
}

struct listing {
    bool done;
    enum remote_failure failure;
    size_t count;
    struct remote_target first;
    uint8_t status, data[64];
};

static void on_found(void *context, const struct remote_result *result,
                     const struct remote_target *targets, size_t count)
{
    struct listing *listing = context;
    *listing = (struct listing){ .done = true, .failure = result->failure, .count = count };
    if (count > 0)
        listing->first = targets[0];
}

static void targets_are_discovered(void **state)
{
    (void)state;
    struct route route = route_to("", tgt->portal);
    struct listing listing = { 0 };
    remote_discover(rig.pool, &route, on_found, &listing);
    RUN_UNTIL(listing.done);
    assert_int_equal(listing.count, 1);
    assert_string_equal(listing.first.name, tgt->name);
    assert_string_equal(netaddr_text(&listing.first.portal.address).text, tgt->portal);

    listing.done = false;
    rig.forbidden_port = tgt->port;
    remote_discover(rig.pool, &route, on_found, &listing);
    RUN_UNTIL(listing.done);
    assert_int_equal(listing.failure, REMOTE_NO_CONNECTION);
}

static void on_reply(void *context, const struct remote_result *result, const struct reply *reply,
                     struct view data)
{
    struct listing *listing = context;
    assert_int_equal(result->failure, REMOTE_OK);
    *listing = (struct listing){ .done = true, .status = reply->status, .count = data.len };
    memcpy(listing->data, data.data, data.len);
}

static const uint8_t inquiry[] = { 0x12, 0, 0, 0, 36, 0 };

static void a_controller_and_an_absent_lun_can_be_asked(void **state)
{
    (void)state;
    struct device *device = open_at(tgt->name, tgt->portal, 0);
    assert_int_equal(device->info.type, TYPE_CONTROLLER);
    uint8_t list[1024];
    const struct io *io = PERFORM(device, .op = IO_COMMAND, .data = list,
                                  .command = { { 0xa0, [8] = 4 }, 12, false, sizeof(list) });
    assert_done(io);
    assert_int_equal(io->done_bytes, 8 + 8 * (tgt->lun_count + 1));
    assert_int_equal(get_be32(list), io->done_bytes - 8);
    device_unref(device);

    struct route route = route_to(tgt->name, tgt->portal);
    struct listing listing = { 0 };
    remote_ask(rig.pool, &route, 1, lun_from_number(200), (struct view){ inquiry, 6 }, 36, on_reply,
               &listing);
    RUN_UNTIL(listing.done);
    assert_int_equal(listing.status, STATUS_GOOD);
    assert_int_equal(listing.count, 36);
    assert_int_equal(listing.data[0], 0x7f);
}

/* The sanitizers are the judge of what is left behind. */
static void requests_can_be_abandoned_at_any_moment(void **state)
{
    (void)state;
    struct tgt_lun lun = add_disk(MIB, 0);
    struct route route = route_to(tgt->name, tgt->portal);
    struct opening opening = { 0 };
    for (int turns = 0; !opening.done; turns++) {
        struct listing found = { 0 }, asked = { 0 };
        struct remote_request *open = remote_open(
            rig.pool, &route, 1, lun_from_number((uint16_t)lun.number), rig_opened, &opening);
        struct remote_request *discovery = remote_discover(rig.pool, &route, on_found, &found);
        struct remote_request *question =
            remote_ask(rig.pool, &route, 1, 0, (struct view){ inquiry, 6 }, 36, on_reply, &asked);
        for (int i = 0; i < turns; i++)
            rig_turn();
        remote_abandon(opening.done ? NULL : open);
        remote_abandon(found.done ? NULL : discovery);
        remote_abandon(asked.done ? NULL : question);
        device_unref(opening.result.device);
        rig_new_pool(0);
    }
    assert_int_equal(opening.result.failure, REMOTE_OK);
}

static struct request *submit_tape(struct device *tape, uint8_t opcode, uint8_t *data, uint32_t len)
{
    struct io io = { .op = IO_COMMAND, .command = { { opcode }, 6, opcode == OP_WRITE_6, len } };
    io.data = data;
    put_be(io.command.cdb + 2, 3, len);
    return submit(tape, io);
}

static void a_tape_keeps_order_and_reports_short_records(void **state)
{
    (void)state;
    struct device *tape = open_lun(tgt_add_tape(tgt, 8));
    assert_int_equal(tape->info.type, TYPE_STREAM);
    uint8_t *data = scratch_alloc(64 * KIB), *back = scratch_alloc(64 * KIB);
    pattern_fill(data, 64 * KIB, 3, 0);
    struct request *first = submit_tape(tape, OP_WRITE_6, data, 20001);
    struct request *second = submit_tape(tape, OP_WRITE_6, data + 20001, 300);
    assert_done(await(submit_tape(tape, 0x01, NULL, 0)));
    assert_true(first->done && second->done);

    assert_done(await(submit_tape(tape, OP_READ_6, back, 20001)));
    const struct io *io = await(submit_tape(tape, OP_READ_6, back + 20001, 1000));
    struct scsi_result sense = reply_decode(&io->reply);
    assert_int_equal(io->fault, FAULT_STATUS);
    assert_true(sense.wrong_length);
    assert_int_equal(sense.information, 700);
    /* tgt sends as many bytes as the record is short by, rather than as it has. */
    assert_in_range(io->done_bytes, 300, 700);
    assert_pattern(back, 20301, 3, 0);
    device_unref(tape);
}

static int start_array(void **state)
{
    (void)state;
    tgt = tgt_start(NULL);
    return 0;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_disk_is_described),
        RIG_TEST(data_moves_both_ways),
        RIG_TEST(data_moves_with_header_digests),
        RIG_TEST(data_moves_over_ipv6_in_small_segments),
        RIG_TEST(addresses_have_64_bits),
        RIG_TEST(a_thin_disk_is_mapped_zeroed_and_unmapped),
        RIG_TEST(a_thick_disk_is_zeroed_without_the_data_being_sent),
        RIG_TEST(zeros_reach_a_thin_disk_on_ramfs),
        RIG_TEST(a_hole_of_a_multiple_of_2_to_the_32_blocks_is_skipped),
        RIG_TEST(lun_256_is_found_and_no_other_stands_in_for_it),
        RIG_TEST(a_slow_login_is_waited_for),
        RIG_TEST(a_second_opening_costs_no_traffic),
        RIG_TEST(only_unused_sessions_are_closed),
        RIG_TEST(another_port_s_reservation_reaches_the_caller),
        RIG_TEST(failures_to_open_are_told_apart),
        RIG_TEST(a_spelling_that_failed_is_not_used_again),
        RIG_TEST(the_interface_is_the_port_s_and_not_the_environment_s),
        RIG_TEST(chap_works_both_ways),
        RIG_TEST(targets_are_discovered),
        RIG_TEST(a_controller_and_an_absent_lun_can_be_asked),
        RIG_TEST(requests_can_be_abandoned_at_any_moment),
        RIG_TEST(a_tape_keeps_order_and_reports_short_records),
    };
    return cmocka_run_group_tests(tests, start_array, NULL);
}
