/* The NBD driver against nbdkit and its filters. */
#include "tests/integration/drivers/rig.h"
#include "tests/lib/proxy/proxy.h"
#include "transports/nbd/lost_writes.h"
#include "transports/nbd/nbd.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <pthread.h>
#include <sys/un.h>
#include <unistd.h>

#define SHORT_TIMEOUT_MS 300
#define NBD_TEST(test) cmocka_unit_test_setup_teardown(test, set_up, rig_teardown)

struct nbd_opening {
    bool done;
    struct device *device;
    struct errmsg errmsg;
};

static struct driver_env env;
static bool is_covered;

static bool covers(void *context, const char *array, const struct netaddr *address)
{
    (void)context;
    (void)array;
    (void)address;
    return is_covered;
}

static int set_up(void **state)
{
    env = (struct driver_env){ .timeout_ms = LONG_TIMEOUT_MS, .covers = covers };
    is_covered = true;
    return rig_setup(state);
}

static void on_opened(void *context, struct device *device, int error, const struct errmsg *errmsg)
{
    (void)error;
    *(struct nbd_opening *)context = (struct nbd_opening){ true, device, *errmsg };
}

static struct nbd_opening try_url(const char *url, struct open_options options)
{
    static atomic_bool never;
    struct nbd_opening opening = { 0 };
    struct driver_url parsed;
    assert_int_equal(nbd_driver_parse(url, &parsed, NULL), 0);
    struct driver_request request = { .loop = rig.loop,
                                      .env = &env,
                                      .name = url,
                                      .options = options,
                                      .address = parsed.server.address,
                                      .abandoned = &never,
                                      .opened = on_opened,
                                      .context = &opening };
    assert_int_equal(nbd_driver_open(&request), 0);
    RUN_UNTIL(opening.done);
    return opening;
}

static struct device *open_url(const char *url)
{
    struct nbd_opening opening = try_url(url, (struct open_options){ 0 });
    if (!opening.device)
        fixture_fail("%s: %s", url, opening.errmsg.text);
    return opening.device;
}

static struct device *open_through(struct proxy *proxy)
{
    return open_url(scratch_text("nbd://%s", proxy_portal(proxy)));
}

static void close_both(struct device *device, struct nbdkit *server)
{
    device_unref(device);
    child_kill(server->child);
}

static void urls_are_read_as_libnbd_does(void **state)
{
    static const char *const refused[] = {
        "nbd://h/%zz",
        "nbd://h/a%00",
        "nbd://user:secret@h/",
        "nbd://h:99999/",
        "nbd://h/?socket=/s",
        "nbd://h/?tls-certificates=/c",
        "nbd://h/a#b",
        "nbd+unix:///e",
        "nbd+unix://h/?socket=/s",
        "nbd+unix:///?socket=",
        "nbd+unix:///?socket",
        "nbds://h/?tls-verify-peer=false",
        "nbd+unix:///?socket=/a&socket=/b",
    };
    struct driver_url url;
    struct errmsg errmsg;
    (void)state;
    assert_int_equal(nbd_driver_parse("nbd://store.example/a/b", &url, NULL), 0);
    assert_string_equal(url.server.host, "store.example");
    assert_int_equal(url.server.address.port, 10809);
    assert_int_equal(nbd_driver_parse("nbds://[::1]:99", &url, NULL), 0);
    assert_string_equal(netaddr_text(&url.server.address).text, "[::1]:99");
    assert_int_equal(chdir("/usr"), 0);
    assert_int_equal(nbd_driver_parse("nbd+unix:///e?socket=a%20b", &url, NULL), 0);
    assert_string_equal(url.text, "nbd+unix:///e?socket=/usr/a%20b");
    for (size_t i = 0; i < COUNT_OF(refused); i++) {
        assert_int_equal(nbd_driver_parse(refused[i], &url, &errmsg), -EINVAL);
        assert_lacks(errmsg.text, "secret");
    }
    assert_int_equal(nbd_driver_parse(scratch_text("nbd://h/%0312d", 0), &url, &errmsg), -EINVAL);
    assert_contains(errmsg.text, "at most 319 bytes");
}

static void each_request_becomes_its_command(void **state)
{
    const char *path = new_image(MIB, 1), *log = scratch_path("commands.log");
    struct nbdkit *server =
        nbdkit_start(ARGV("--filter=log", "file", path, scratch_text("logfile=%s", log)));
    struct device *disk = open_url(server->url);
    (void)state;
    assert_done(await(submit_write(disk, 3, 5, 2)));
    assert_image_copied(path, 3 * BLOCK, 5 * BLOCK, 2, 3 * BLOCK, 1);
    assert_reads(disk, 8, 100, 1);
    assert_done(
        PERFORM(disk, .op = IO_WRITE, .blocks = 1, .data = new_pattern(BLOCK, 1), .fua = true));
    assert_done(PERFORM(disk, .op = IO_ZERO, .lba = 128, .blocks = 128));
    assert_done(PERFORM(disk, .op = IO_UNMAP, .lba = 512, .blocks = 256));
    assert_string_equal(map_of(disk, 0, 2048), "+128 -128 +256 -256 +1280");
    assert_reads(disk, 512, 256, 0);
    assert_done(PERFORM(disk, .op = IO_ZERO, .lba = 1024, .blocks = 8, .keep_mapped = true));
    assert_done(PERFORM(disk, .op = IO_FLUSH));
    const char *commands = read_text_file(log);
    assert_contains(commands, "offset=0x0 count=0x200 fua=1");
    assert_contains(commands, "offset=0x10000 count=0x10000 trim=1");
    assert_contains(commands, "offset=0x80000 count=0x1000 trim=0");
    assert_contains(commands, " Trim id=");
    assert_contains(commands, " Flush id=");
    close_both(disk, server);
}

static void a_plain_server_gets_plain_commands(void **state)
{
    const char *path = new_image(MIB, 1), *log = scratch_path("plain.log");
    struct nbdkit *server =
        nbdkit_start(ARGV("--no-sr", "--filter=log", "--filter=fua", "--filter=nozero", "file",
                          path, scratch_text("logfile=%s", log)));
    struct device *disk = open_url(server->url);
    (void)state;
    assert_false(disk->info.holes_read_zero);
    assert_done(PERFORM(disk, .op = IO_ZERO, .lba = 8, .blocks = 8));
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 0, 0, 1);
    assert_string_equal(map_of(disk, 0, 2048), "+2048");
    assert_reads(disk, 16, 16, 1);
    assert_lacks(read_text_file(log), " Flush id=");
    assert_done(
        PERFORM(disk, .op = IO_WRITE, .blocks = 1, .data = new_pattern(BLOCK, 1), .fua = true));
    assert_contains(read_text_file(log), " Flush id=");
    close_both(disk, server);
}

static void only_whole_blocks_of_zeros_are_unmapped(void **state)
{
    const char *list = scratch_file("extents", "0 4096 hole\n4096 1000\n5096 3000 hole,zero\n"
                                               "8096 96\n8192 8192 zero\n16384 49152\n");
    struct nbdkit *server = nbdkit_start(ARGV("--filter=extentlist", "file", new_image(64 * KIB, 1),
                                              scratch_text("extentlist=%s", list)));
    struct device *disk = open_url(server->url);
    (void)state;
    assert_string_equal(map_of(disk, 0, 128), "+10 -5 +1 -16 +96");
    close_both(disk, server);
}

static void the_size_limits_are_kept(void **state)
{
    const char *path = new_image(MIB, 1);
    struct nbdkit *server =
        nbdkit_start(ARGV("--filter=blocksize-policy", "file", path, "blocksize-minimum=4K",
                          "blocksize-maximum=64K", "blocksize-error-policy=error"));
    (void)state;
    assert_contains(try_url(server->url, (struct open_options){ .block_len = 512 }).errmsg.text,
                    "the block size cannot be 512");
    struct device *disk = open_url(server->url);
    assert_int_equal(disk->info.block_len, 4096);
    assert_done(await(submit_write(disk, 1, 200, 2)));
    assert_image_copied(path, 4 * KIB, 800 * KIB, 2, 4 * KIB, 1);
    assert_reads(disk, 1, 200, 2);
    close_both(disk, server);
}

static void errors_come_as_a_disks_would(void **state)
{
    const char *path = new_image(MIB, 1);
    struct nbdkit *server =
        nbdkit_start(ARGV("--filter=error", "file", path, "error-rate=1", "error-pread=EIO",
                          "error-pwrite=ENOSPC", "error-zero=EPERM", "error-extents=ENOMEM"));
    struct device *disk = open_url(server->url);
    struct block_run run;
    (void)state;
    assert_sense(await(submit_read(disk, 0, 8)), KEY_MEDIUM_ERROR, 0x1100);
    assert_sense(await(submit_write(disk, 0, 8, 2)), KEY_DATA_PROTECT, 0x2707);
    assert_sense(PERFORM(disk, .op = IO_ZERO, .blocks = 8), KEY_DATA_PROTECT, 0x2700);
    assert_sense(PERFORM(disk, .op = IO_MAP, .blocks = 8, .map = { &run, 1 }), KEY_HARDWARE_ERROR,
                 0x4400);
    close_both(disk, server);
}

static uint64_t connections_under_load(const char *mode)
{
    struct nbdkit *server = nbdkit_start(ARGV("--filter=multi-conn", "--filter=delay", "file",
                                              new_image(MIB, 1), mode, "rdelay=20ms"));
    struct proxy *proxy = proxy_start(server->portal, 0);
    struct device *disk = open_through(proxy);
    struct request *reads[128];
    bool wants_several = strstr(mode, "plugin") != NULL;
    double began_s = now_s();
    do {
        for (size_t i = 0; i < COUNT_OF(reads); i++)
            reads[i] = submit_read(disk, i, 1);
        for (size_t i = 0; i < COUNT_OF(reads); i++)
            assert_pattern(await(reads[i])->data, BLOCK, 1, i * BLOCK);
    } while (wants_several && proxy_counts(proxy).connections < 4 && wait_a_little(began_s));
    uint64_t count = proxy_counts(proxy).connections;
    close_both(disk, server);
    proxy_stop(proxy);
    return count;
}

static void load_adds_connections_where_they_are_allowed(void **state)
{
    (void)state;
    assert_int_equal(connections_under_load("multi-conn-mode=plugin"), 4);
    assert_int_equal(connections_under_load("multi-conn-mode=disable"), 1);
}

static void requests_outlast_a_killed_server(void **state)
{
    const char *path = new_image(MIB, 1);
    struct nbdkit *server =
        nbdkit_start(ARGV("--filter=delay", "file", path, "rdelay=600", "wdelay=600"));
    struct device *disk = open_url(server->url);
    struct request *read = submit_read(disk, 100, 8), *write = submit_write(disk, 8, 8, 2);
    (void)state;
    child_kill(server->child);
    RUN_UNTIL(disk->interruptions > 0);
    nbdkit_restart(server, ARGV("file", path));
    assert_done(await(read));
    assert_pattern(read->io.data, 8 * BLOCK, 1, 100 * BLOCK);
    assert_done(await(write));
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 2, 8 * BLOCK, 1);

    env.timeout_ms = SHORT_TIMEOUT_MS;
    child_kill(server->child);
    assert_int_equal(await(submit_read(disk, 0, 1))->fault, FAULT_UNREACHABLE);
    env.timeout_ms = LONG_TIMEOUT_MS;
    nbdkit_restart(server, ARGV("file", path));
    RUN_UNTIL(!disk->unreachable);
    assert_reads(disk, 0, 8, 1);
    close_both(disk, server);
}

static void assert_not_taken_for_the_old(uint64_t size, const char *description)
{
    const char *other = new_image(size, 3);
    struct nbdkit *server = nbdkit_start(
        ARGV("--filter=exportname", "file", new_image(MIB, 1), "exportdesc=fixed:one"));
    struct device *disk = open_url(server->url);
    nbdkit_restart(server, ARGV("--filter=exportname", "file", other, description));
    assert_int_equal(await(submit_write(disk, 0, 8, 2))->fault, FAULT_STALE);
    assert_image_pattern(other, 0, size, 3, 0);
    struct device *fresh = open_url(server->url);
    assert_int_equal(identity_recognise(&disk->info.identity, &fresh->info.identity).answer,
                     DISKS_DIFFERENT);
    device_unref(fresh);
    close_both(disk, server);
}

static void another_export_is_not_taken_for_the_old(void **state)
{
    (void)state;
    assert_not_taken_for_the_old(2 * MIB, "exportdesc=fixed:one");
    assert_not_taken_for_the_old(MIB, "exportdesc=fixed:two");
}

static void two_names_of_one_size_are_unknown(void **state)
{
    struct nbdkit *server = nbdkit_start(ARGV("memory", "1M"));
    struct proxy *proxy = proxy_start(server->portal, 0);
    struct device *disk = open_url(server->url), *again = open_url(server->url);
    struct device *others[] = { open_url(scratch_text("nbd://%s", server->portal)),
                                open_url(scratch_text("%sother", server->url)),
                                open_through(proxy) };
    (void)state;
    assert_ptr_equal(disk, again);
    for (size_t i = 0; i < COUNT_OF(others); i++) {
        struct identity_match match = device_compare(disk, others[i]);
        assert_int_equal(match.answer, i == 0 ? DISKS_SAME : DISKS_UNKNOWN);
        assert_int_equal(match.evidence, i == 0 ? EVIDENCE_NAME : EVIDENCE_SIZE);
        device_unref(others[i]);
    }
    device_unref(again);
    close_both(disk, server);
    proxy_stop(proxy);
}

static void a_far_server_is_known_to_be_far(void **state)
{
    struct nbdkit *server = nbdkit_start(ARGV("memory", "1M"));
    struct proxy *proxy = proxy_start(server->portal, 0);
    (void)state;
    proxy_set_round_trip(proxy, 20);
    struct device *disk = open_through(proxy);
    assert_true(disk->info.round_trip_us >= 18000);
    close_both(disk, server);
    proxy_stop(proxy);
}

static void a_server_that_is_slow_to_open_is_not_taken_for_far(void **state)
{
    struct nbdkit *server = nbdkit_start(ARGV("--filter=delay", "memory", "1M", "delay-open=1"));
    (void)state;
    struct device *disk = open_url(server->url);
    assert_in_range(disk->info.round_trip_us, 0, 900000);
    close_both(disk, server);
}

static void a_lost_write_cannot_overtake_a_later_one(void **state)
{
    const char *path = new_image(MIB, 1);
    struct nbdkit *server = nbdkit_start(ARGV("file", path));
    struct proxy *proxy = proxy_start(server->portal, 0);
    struct device *disk = open_through(proxy);
    (void)state;
    proxy_hold(proxy);
    env.timeout_ms = SHORT_TIMEOUT_MS;
    assert_int_equal(await(submit_write(disk, 8, 8, 2))->fault, FAULT_UNANSWERED);
    env.timeout_ms = LONG_TIMEOUT_MS;
    device_unref(disk);

    disk = open_through(proxy);
    struct request *later = submit_write(disk, 8, 8, 3);
    assert_done(await(submit_write(disk, 16, 8, 1)));
    assert_reads(disk, 8, 8, 1);
    assert_false(later->done);
    proxy_release(proxy);
    assert_done(await(later));
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 3, 8 * BLOCK, 1);
    close_both(disk, server);
    proxy_stop(proxy);
}

/* Shows the record of lost writes a clock that is @seconds ahead. */
static bool is_held_after(const struct device *disk, uint64_t seconds)
{
    return nbd_lost_writes_review(disk->info.identity.key,
                                  loop_now_ns(rig.loop) + seconds * NS_PER_S);
}

static void assert_waits_two_minutes(struct device *disk, struct request *write)
{
    assert_done(await(submit_read(disk, 0, 1)));
    rig_run_for(0.15);
    assert_true(is_held_after(disk, 120 - PATIENCE_S));
    assert_false(write->done);
    assert_false(is_held_after(disk, 120));
    assert_done(await(write));
}

static void control_pause(const char *path, char order)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    text_copy(address.sun_path, sizeof(address.sun_path), path);
    WAIT_UNTIL(connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0);
    assert_int_equal(write(fd, &order, 1), 1);
    assert_int_equal(read(fd, &order, 1), 1);
    close(fd);
}

static void a_write_that_is_stuck_in_qemu_nbd_holds_its_range(void **state)
{
    const char *path = new_image(MIB, 1), *socket = scratch_path("qemu.sock");
    const char *pid_file = scratch_path("qemu.pid"), *control = scratch_path("storage.sock");
    const char *log = scratch_path("storage.log");
    struct nbdkit *storage = nbdkit_start(ARGV("--filter=log", "--filter=pause", "file", path,
                                               scratch_text("logfile=%s", log),
                                               scratch_text("pause-control=%s", control)));
    struct child *qemu = child_start(ARGV("qemu-nbd", "--persistent", "--format=raw", "--socket",
                                          socket, "--pid-file", pid_file, storage->url));
    (void)state;
    WAIT_UNTIL(access(pid_file, F_OK) == 0);
    struct device *disk = open_url(scratch_text("nbd+unix:///?socket=%s", socket));
    control_pause(control, 'p');
    struct request *stuck = submit_write(disk, 8, 8, 2);
    RUN_UNTIL(strstr(read_text_file(log), " Write id="));
    env.timeout_ms = SHORT_TIMEOUT_MS;
    assert_int_equal(await(stuck)->fault, FAULT_UNANSWERED);
    env.timeout_ms = LONG_TIMEOUT_MS;
    RUN_UNTIL(!disk->unreachable);

    struct request *later = submit_write(disk, 8, 8, 3);
    control_pause(control, 'r');
    RUN_UNTIL(strstr(read_text_file(log), "...Write id="));
    assert_reads(disk, 8, 8, 2);
    assert_waits_two_minutes(disk, later);
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 3, 8 * BLOCK, 1);
    child_kill(qemu);
    close_both(disk, storage);
}

static void a_late_close_without_an_answer_holds_for_a_moment(void **state)
{
    struct nbd_lost_writes *lost = calloc(1, sizeof(*lost));
    int ends[2];
    (void)state;
    assert_non_null(lost);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0, ends), 0);
    *lost = (struct nbd_lost_writes){ .key = "late", .end = BLOCK, .fd = ends[0] };
    nbd_lost_writes_add(lost, LOSS_STALLED, 0);
    assert_true(nbd_lost_writes_review("late", 5 * NS_PER_S));
    close(ends[1]);
    assert_true(nbd_lost_writes_review("late", 6 * NS_PER_S));
    assert_true(nbd_lost_writes_review("late", 7 * NS_PER_S));
    assert_false(nbd_lost_writes_review("late", 8 * NS_PER_S));
}

/* It would otherwise try for a quarter of an hour. */
static void make_tcp_impatient(uint16_t port)
{
    for (int fd = 0; fd < 1024; fd++) {
        struct sockaddr_in peer = { 0 };
        if (getpeername(fd, (struct sockaddr *)&peer, &(socklen_t){ sizeof(peer) }) == 0 &&
            peer.sin_family == AF_INET && ntohs(peer.sin_port) == port)
            setsockopt(fd, IPPROTO_TCP, TCP_USER_TIMEOUT, &(int){ 100 }, sizeof(int));
    }
}

/* One certificate is both the server's and the authority's. */
static const char *make_certificates(void)
{
    const char *folder = scratch_subdir("pki"), *ca = scratch_text("%s/ca-cert.pem", folder);
    child_run_ok(argv_join(
        argv_split("openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 "
                   "-subj /CN=server -addext subjectAltName=IP:127.0.0.1"),
        ARGV("-keyout", scratch_text("%s/server-key.pem", folder), "-out", ca)));
    assert_int_equal(link(ca, scratch_text("%s/server-cert.pem", folder)), 0);
    return folder;
}

static void a_write_that_tcp_gave_up_on_holds_its_range(void **state)
{
    const char *path = new_image(32 * MIB, 0), *folder = make_certificates();
    const char *const *arguments =
        ARGV("--tls=on", scratch_text("--tls-certificates=%s", folder), "file", path);
    struct nbdkit *server = nbdkit_start(arguments);
    const char *urls[] = { server->url,
                           scratch_text("nbds://%s/?tls-certificates=%s", server->portal, folder) };
    (void)state;
    for (uint32_t i = 0; i < COUNT_OF(urls); i++) {
        struct device *disk = open_url(urls[i]);
        make_tcp_impatient(server->port);
        child_freeze(server->child);
        struct request *write = submit_write(disk, 0, 16 * MIB / BLOCK, i + 1);
        RUN_UNTIL(disk->interruptions > 0);
        nbdkit_restart(server, arguments);
        assert_waits_two_minutes(disk, write);
        assert_image_pattern(path, 0, 16 * MIB, i + 1, 0);
        device_unref(disk);
    }
    child_kill(server->child);
}

static void a_server_that_is_shutting_down_is_asked_again(void **state)
{
    const char *path = new_image(MIB, 1), *trigger = scratch_file("shutting-down", "");
    struct nbdkit *server =
        nbdkit_start(ARGV("--filter=error", "file", path, "error=ESHUTDOWN", "error-rate=1",
                          scratch_text("error-file=%s", trigger)));
    struct device *disk = open_url(server->url);
    struct request *read = submit_read(disk, 100, 8), *write = submit_write(disk, 8, 8, 2);
    (void)state;
    RUN_UNTIL(disk->interruptions > 1);
    assert_false(read->done || write->done);
    assert_int_equal(unlink(trigger), 0);
    assert_done(await(read));
    assert_pattern(read->io.data, 8 * BLOCK, 1, 100 * BLOCK);
    assert_done(await(write));
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 2, 8 * BLOCK, 1);

    write_text_file(trigger, "");
    env.timeout_ms = SHORT_TIMEOUT_MS;
    assert_int_equal(await(submit_read(disk, 0, 1))->fault, FAULT_UNREACHABLE);
    close_both(disk, server);
}

static void a_paused_server_fails_reads_and_delays_a_cancelled_write(void **state)
{
    const char *path = new_image(MIB, 1), *control = scratch_path("pause.sock");
    struct nbdkit *server = nbdkit_start(
        ARGV("--filter=pause", "file", path, scratch_text("pause-control=%s", control)));
    struct device *disk = open_url(server->url);
    (void)state;
    control_pause(control, 'p');
    env.timeout_ms = SHORT_TIMEOUT_MS;
    struct request *write = submit_write(disk, 8, 8, 2);
    RUN_UNTIL(disk->interruptions > 0);
    assert_int_equal(await(submit_read(disk, 0, 1))->fault, FAULT_UNREACHABLE);
    assert_int_equal(await(write)->fault, FAULT_UNANSWERED);
    env.timeout_ms = LONG_TIMEOUT_MS;
    RUN_UNTIL(!disk->unreachable);

    write = submit_write(disk, 100, 8, 1);
    struct request *later = submit_write(disk, 8, 8, 3);
    device_cancel(&write->io);
    rig_run_for(0.15);
    assert_false(write->done);
    control_pause(control, 'r');
    await(write);
    assert_done(await(later));
    assert_image_copied(path, 8 * BLOCK, 8 * BLOCK, 3, 8 * BLOCK, 1);
    close_both(disk, server);
}

static void an_address_that_is_no_longer_covered_is_left_alone(void **state)
{
    struct nbdkit *server = nbdkit_start(ARGV("file", new_image(MIB, 1)));
    struct proxy *proxy = proxy_start(server->portal, 0);
    struct device *disk = open_through(proxy);
    (void)state;
    is_covered = false;
    env.generation++;
    env.timeout_ms = SHORT_TIMEOUT_MS;
    assert_int_equal(await(submit_read(disk, 0, 1))->fault, FAULT_UNREACHABLE);
    RUN_UNTIL(proxy_counts(proxy).open_connections == 0);
    assert_int_equal(proxy_counts(proxy).connections, 1);
    is_covered = true;
    env.timeout_ms = LONG_TIMEOUT_MS;
    RUN_UNTIL(!disk->unreachable);
    assert_reads(disk, 0, 1, 1);
    close_both(disk, server);
    proxy_stop(proxy);
}

/* A server of 1 MiB, whose every byte is known before it is asked. */
static int greet_as_scripted_server(int listener)
{
    /* clang-format off */
    static const uint8_t script[] = {
        'N', 'B', 'D', 'M', 'A', 'G', 'I', 'C', 'I', 'H', 'A', 'V', 'E', 'O', 'P', 'T', 0, 3,
        /* structured replies: yes; block status: none; go: the size and flags, and the end */
        0, 3, 0xe8, 0x89, 4, 0x55, 0x65, 0xa9, 0, 0, 0, 8, 0, 0, 0, 1, 0, 0, 0, 0,
        0, 3, 0xe8, 0x89, 4, 0x55, 0x65, 0xa9, 0, 0, 0, 10, 0, 0, 0, 1, 0, 0, 0, 0,
        0, 3, 0xe8, 0x89, 4, 0x55, 0x65, 0xa9, 0, 0, 0, 7, 0, 0, 0, 3, 0, 0, 0, 12,
        0, 0, 0, 0, 0, 0, 0, 0x10, 0, 0, 0, 1,
        0, 3, 0xe8, 0x89, 4, 0x55, 0x65, 0xa9, 0, 0, 0, 7, 0, 0, 0, 1, 0, 0, 0, 0,
    };
    /* clang-format on */
    int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    return write(fd, script, sizeof(script)) == sizeof(script) ? fd : -1;
}

static void *serve(void *fd)
{
    *(int *)fd = greet_as_scripted_server(*(int *)fd);
    return NULL;
}

/* One block of zeros, in answer to the @cookie-th command. */
static void send_hole(int fd, uint8_t cookie, uint8_t block, bool is_last)
{
    const uint8_t chunk[32] = { 0x66,
                                0x8e,
                                0x33,
                                0xef,
                                0,
                                is_last,
                                0,
                                2,
                                [15] = cookie,
                                [19] = 12,
                                [26] = (uint8_t)(2 * block),
                                [30] = 2 };
    assert_int_equal(write(fd, chunk, sizeof(chunk)), sizeof(chunk));
}

static void a_read_must_arrive_whole(void **state)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0), fd = listener;
    pthread_t thread;
    (void)state;
    text_copy(address.sun_path, sizeof(address.sun_path), scratch_path("scripted.sock"));
    assert_int_equal(bind(listener, (struct sockaddr *)&address, sizeof(address)), 0);
    assert_int_equal(listen(listener, 1), 0);
    assert_int_equal(pthread_create(&thread, NULL, serve, &fd), 0);
    struct device *disk = open_url(scratch_text("nbd+unix:///?socket=%s", address.sun_path));
    pthread_join(thread, NULL);

    struct request *backwards = submit_read(disk, 0, 2), *half = submit_read(disk, 0, 2);
    struct request *twice = submit_read(disk, 0, 2);
    memset(backwards->io.data, 0xff, 2 * BLOCK);
    send_hole(fd, 1, 1, false);
    send_hole(fd, 1, 0, true);
    send_hole(fd, 2, 0, true);
    send_hole(fd, 3, 0, false);
    send_hole(fd, 3, 0, true);
    assert_done(await(backwards));
    assert_pattern(backwards->io.data, 2 * BLOCK, 0, 0);
    assert_int_equal(await(half)->fault, FAULT_STATUS);
    assert_int_equal(await(twice)->fault, FAULT_STATUS);
    device_unref(disk);
    close(fd);
    close(listener);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        NBD_TEST(urls_are_read_as_libnbd_does),
        NBD_TEST(each_request_becomes_its_command),
        NBD_TEST(a_plain_server_gets_plain_commands),
        NBD_TEST(only_whole_blocks_of_zeros_are_unmapped),
        NBD_TEST(the_size_limits_are_kept),
        NBD_TEST(errors_come_as_a_disks_would),
        NBD_TEST(load_adds_connections_where_they_are_allowed),
        NBD_TEST(requests_outlast_a_killed_server),
        NBD_TEST(another_export_is_not_taken_for_the_old),
        NBD_TEST(two_names_of_one_size_are_unknown),
        NBD_TEST(a_far_server_is_known_to_be_far),
        NBD_TEST(a_server_that_is_slow_to_open_is_not_taken_for_far),
        NBD_TEST(a_lost_write_cannot_overtake_a_later_one),
        NBD_TEST(a_write_that_is_stuck_in_qemu_nbd_holds_its_range),
        NBD_TEST(a_late_close_without_an_answer_holds_for_a_moment),
        NBD_TEST(a_write_that_tcp_gave_up_on_holds_its_range),
        NBD_TEST(a_server_that_is_shutting_down_is_asked_again),
        NBD_TEST(a_paused_server_fails_reads_and_delays_a_cancelled_write),
        NBD_TEST(an_address_that_is_no_longer_covered_is_left_alone),
        NBD_TEST(a_read_must_arrive_whole),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
