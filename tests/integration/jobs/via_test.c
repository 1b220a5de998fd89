/* xcopyctl as a host: --via, and the history that its commands leave. */
#include "tests/integration/jobs/helpers.h"
#include "tests/lib/proxy/proxy.h"

#define SIZE (24 * MIB)
#define VIA(xcopyd) "--via", xcopyd_url(xcopyd, 0)
#define BACKUP "iqn.2026-12.org.example:backup"

static struct tgt *alpha, *beta;
static struct xcopyd *first, *second;
static struct tgt_lun source, target;

static int set_up(void **state)
{
    (void)state;
    alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    source = new_lun(alpha, SIZE, SOURCE_SEED);
    target = new_lun(beta, SIZE, PREFILL_SEED);
    first = xcopyd_start(LOOPBACK_ARRAY "[array alpha]\nportal = %s\n[array beta]\nportal = %s\n"
                                        "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n",
                         alpha->portal, beta->portal, source.url, target.url);
    second = xcopyd_start(LOOPBACK_ARRAY);
    return 0;
}

static int prefill(void **state)
{
    (void)state;
    pattern_write(target.path, 0, SIZE, PREFILL_SEED);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(first);
    xcopyd_stop(second);
    return 0;
}

static const json_t *manager_in(const json_t *result, size_t index)
{
    return json_array_get(json_object_get(result, "managers"), index);
}

static const char *url_through(struct proxy *proxy, const char *target_name, unsigned lun)
{
    return scratch_text("iscsi://%s/%s/%u", proxy_portal(proxy), target_name, lun);
}

static void the_data_does_not_cross_the_hosts_link(void **state)
{
    (void)state;
    struct proxy *link = proxy_start(first->portal, 0);
    const json_t *result = XCOPYCTL_JSON(NULL, "copy", "--via", url_through(link, first->name, 0),
                                         source.url, target.url, "--initiator", BACKUP);
    assert_image_pattern(target.path, 0, SIZE, SOURCE_SEED, 0);
    assert_int_equal(json_count_at(result, "bytes_done"), SIZE);
    assert_true(json_flag_at(result, "flushed"));
    struct proxy_counts counts = proxy_counts(link);
    assert_int_equal(json_count_at(result, "bytes_written"), json_count_at(result, "bytes_total"));
    assert_in_range(json_count_at(result, "link_bytes"),
                    counts.bytes_to_client + counts.bytes_to_server, 64 * KIB);
    proxy_stop(link);

    uint64_t recorded = 0;
    const json_t *entries = XCOPYCTL_JSON(first, "jobs");
    for (size_t i = 0; i < json_array_size(entries); i++) {
        const json_t *entry = json_array_get(entries, i);
        assert_string_equal(json_text_at(entry, "requester"), BACKUP);
        assert_string_equal(json_text_at(entry, "state"), "done");
        assert_string_equal(json_text_at(entry, "method"), "read and write");
        assert_contains(json_text_at(entry, "source"), alpha->name);
        assert_contains(json_text_at(entry, "destination"), beta->name);
        recorded += json_count_at(entry, "bytes_done");
    }
    assert_int_equal(recorded, SIZE);
    assert_int_equal(json_array_size(entries), json_count_at(result, "commands"));
    assert_fails(XCOPYCTL(first, "cancel", "1"), 1, "is a host's command");
}

static void copies_ranges_between_block_sizes(void **state)
{
    (void)state;
    struct tgt_lun wide = tgt_add_disk(
        beta, (struct tgt_disk){ .size_bytes = 8 * MIB, .seed = PREFILL_SEED, .block_len = 4096 });
    const char *said =
        XCOPYCTL_OK(NULL, "copy", VIA(first), source.url, wide.url, "--verify",
                    "--source-offset=512", "--destination-offset=8K", "--length=5121K");
    assert_contains(said, "crossed this host's link");
    assert_contains(said, "verified");
    assert_image_copied(wide.path, 8 * KIB, 5121 * KIB, SOURCE_SEED, 512, PREFILL_SEED);
}

static void names_the_managers_own_luns(void **state)
{
    (void)state;
    XCOPYCTL_OK(NULL, "copy", VIA(first), "lun:1", xcopyd_url(first, 2), "--length=1M");
    assert_image_copied(target.path, 0, MIB, SOURCE_SEED, 0, PREFILL_SEED);
}

static void learns_sizes_from_the_manager(void **state)
{
    (void)state;
    struct tgt_lun wide = tgt_add_disk(
        alpha,
        (struct tgt_disk){ .size_bytes = 301 * 4096, .seed = SOURCE_SEED, .block_len = 4096 });
    const char *from = scratch_text("iscsi:///%s/%u", alpha->name, wide.number);
    const char *to = scratch_text("iscsi:///%s/%u", beta->name, target.number);
    size_t entries = json_array_size(XCOPYCTL_JSON(first, "jobs"));
    struct output output = XCOPYCTL(NULL, "copy", VIA(first), from, to);
    assert_contains(output.err, "was not flushed");
    assert_int_equal(output.status, 0);
    assert_image_copied(target.path, 0, 301 * 4096, SOURCE_SEED, 0, PREFILL_SEED);
    assert_int_equal(json_array_size(XCOPYCTL_JSON(first, "jobs")), entries + 1);
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), to, from), 1, "it holds 1232896 bytes");
}

static void overlaps_are_copied_as_by_memmove(void **state)
{
    (void)state;
    struct tgt_lun disk = new_lun(alpha, SIZE, SOURCE_SEED);
    const char *other_name = scratch_text("iscsi:///%s/%u", alpha->name, disk.number);
    XCOPYCTL_OK(NULL, "copy", VIA(first), VIA(second), disk.url, disk.url, "--length=20M",
                "--destination-offset=1536");
    assert_image_copied(disk.path, 1536, 20 * MIB, SOURCE_SEED, 0, SOURCE_SEED);
    XCOPYCTL_OK(NULL, "copy", VIA(first), disk.url, other_name, "--length=20M",
                "--source-offset=1536");
    assert_image_pattern(disk.path, 0, 20 * MIB, SOURCE_SEED, 0);
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), disk.url, other_name), 1, "is the same disk");
}

static void errors_name_the_device_and_the_cause(void **state)
{
    (void)state;
    const char *absent = scratch_text("iscsi://%s/%s/77", beta->portal, beta->name);
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), source.url, absent), 1,
                 scratch_text("cannot reach the destination %s", absent));
    assert_contains(json_text_at(job_entry(first, NULL), "error"), beta->name);

    struct tgt_lun reserved = new_lun(beta, MIB, PREFILL_SEED);
    struct initiator *host = reserve(beta->port, beta->name, reserved.number);
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), source.url, reserved.url, "--length=1M"), 1,
                 scratch_text("the destination %s answered: reservation conflict", reserved.url));
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), source.url, reserved.url), 1, "is too small");
    assert_prefilled(reserved.path);
    release(host, reserved.number);

    assert_fails(XCOPYCTL(NULL, "copy", "--via", source.url, source.url, target.url), 1,
                 "is not a copy manager");
    assert_fails(XCOPYCTL(NULL, "copy", VIA(first), source.url, target.path), 2, "leave out --via");
}

static void logs_in_with_mutual_chap(void **state)
{
    (void)state;
    const char *ours = scratch_file("ours", "the host's own secret\r\n");
    const char *theirs = scratch_file("theirs", "the manager's secret\n");
    struct xcopyd *strict = xcopyd_start(
        LOOPBACK_ARRAY "[host backup]\ninitiator = " BACKUP "\narrays = lab\nchap_user = backup\n"
                       "chap_secret_file = %s\nmutual_chap_user = manager\n"
                       "mutual_chap_secret_file = %s\n",
        ours, theirs);
    const char *const *copy =
        xcopyctl_argv(NULL, ARGV("copy", VIA(strict), source.url, target.url, "--length=64K",
                                 "--initiator", BACKUP, "--chap-user=backup",
                                 "--mutual-chap-user=manager", "--chap-secret-file"));
    const char *wrong = scratch_file("wrong", "somebody else's secret\n");
    assert_fails(child_run(argv_join(copy, ARGV(wrong, "--mutual-chap-secret-file", theirs))), 1,
                 "cannot use the copy manager");
    assert_fails(child_run(argv_join(copy, ARGV(ours, "--mutual-chap-secret-file", wrong))), 1,
                 "cannot use the copy manager");
    assert_prefilled(target.path);
    child_run_ok(argv_join(copy, ARGV(ours, "--mutual-chap-secret-file", theirs)));
    assert_image_copied(target.path, 0, 64 * KIB, SOURCE_SEED, 0, PREFILL_SEED);
    xcopyd_stop(strict);
}

static void several_managers_share_a_copy(void **state)
{
    (void)state;
    const char *nobody = scratch_text("iscsi://127.0.0.1:%u/%s/0", free_port(), first->name);
    const json_t *result = XCOPYCTL_JSON(NULL, "copy", "--via", nobody, VIA(first), VIA(second),
                                         source.url, target.url);
    assert_image_pattern(target.path, 0, SIZE, SOURCE_SEED, 0);
    assert_true(json_text_at(manager_in(result, 0), "error")[0]);
    assert_in_range(json_count_at(manager_in(result, 1), "bytes_done"), MIB, SIZE - MIB);
    assert_in_range(json_count_at(manager_in(result, 2), "bytes_done"), MIB, SIZE - MIB);
}

static uint64_t commands_running(const struct xcopyd *xcopyd)
{
    return json_count_at(XCOPYCTL_JSON(xcopyd, "status"), "commands_running");
}

static void a_dead_managers_share_goes_to_the_others(void **state)
{
    (void)state;
    /* Its only way to the source is held up after the login, so what it is given stays in hand. */
    struct proxy *way = proxy_start(alpha->portal, 0);
    struct xcopyd *crashing = xcopyd_start(
        "[array alpha]\nportal = %s\n[array beta]\nportal = %s\n", proxy_portal(way), beta->portal);
    XCOPYCTL_OK(crashing, "resolve", source.url);
    proxy_freeze(way, true);
    struct child *copy =
        child_start(xcopyctl_argv(NULL, ARGV("copy", "--json", "--timeout=4", VIA(crashing),
                                             VIA(second), source.url, target.url)));
    WAIT_UNTIL(json_array_size(XCOPYCTL_JSON(crashing, "jobs")) > 1);
    xcopyd_kill(crashing);

    struct output output = child_wait(copy);
    assert_contains(output.err, "its share goes to the others");
    assert_contains(output.err, "may still write");
    assert_int_equal(output.status, 0);
    assert_int_equal(json_count_at(manager_in(parse_json(output.out), 1), "bytes_done"), SIZE);
    assert_image_pattern(target.path, 0, SIZE, SOURCE_SEED, 0);

    proxy_stop(way);
    xcopyd_restart(crashing);
    assert_true(job_says(crashing, "1", "state", "failed"));
    assert_contains(json_text_at(job_entry(crashing, "1"), "error"), "the daemon stopped");
    xcopyd_stop(crashing);
}

/* Cuts the host's session while the manager has @in_flight of its commands in hand. */
static struct output copy_and_cut(const char *const arguments[], uint64_t in_flight)
{
    struct proxy *way = proxy_start(beta->portal, 0);
    const char *to = url_through(way, beta->name, target.number);
    struct xcopyd *manager = xcopyd_start("[array alpha]\nportal = %s\n[array beta]\nportal = %s\n",
                                          alpha->portal, proxy_portal(way));
    struct proxy *link = proxy_start(manager->portal, 0);
    XCOPYCTL_OK(manager, "resolve", to);
    proxy_freeze(way, true);
    struct child *copy = child_start(
        argv_join(xcopyctl_argv(NULL, ARGV("copy", "--via", url_through(link, manager->name, 0))),
                  arguments));
    WAIT_UNTIL(commands_running(manager) == in_flight);
    proxy_cut(link);
    proxy_freeze(way, false);
    struct output output = child_wait(copy);
    xcopyd_stop(manager);
    proxy_stop(link);
    proxy_stop(way);
    return output;
}

static void a_broken_session_is_set_up_again(void **state)
{
    (void)state;
    struct output output = copy_and_cut(ARGV(source.url, target.url), 4);
    assert_string_equal(output.err, "");
    assert_int_equal(output.status, 0);
    assert_image_pattern(target.path, 0, SIZE, SOURCE_SEED, 0);
}

static void an_overlapping_command_is_never_sent_twice(void **state)
{
    (void)state;
    assert_fails(copy_and_cut(ARGV(target.url, target.url, "--source-offset=512"), 1), 1,
                 "bytes 0 to 4194303 of the copy are in doubt");
    assert_image_pattern(target.path, 4 * MIB, SIZE - 4 * MIB, PREFILL_SEED, 4 * MIB);
}

static void the_rate_is_limited_and_an_interrupt_stops_it(void **state)
{
    (void)state;
    struct child *copy = child_start(
        xcopyctl_argv(NULL, ARGV("copy", VIA(first), source.url, target.url, "--rate=64K/s")));
    WAIT_UNTIL(has_arrived(target.path, 8 * KIB));
    child_signal(copy, SIGINT);
    assert_fails(child_wait(copy), 1, "interrupted");
    assert_false(has_arrived(target.path, SIZE / 2));
}

#define TEST(name) cmocka_unit_test_setup(name, prefill)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(the_data_does_not_cross_the_hosts_link),
        TEST(copies_ranges_between_block_sizes),
        TEST(names_the_managers_own_luns),
        TEST(learns_sizes_from_the_manager),
        TEST(overlaps_are_copied_as_by_memmove),
        TEST(errors_name_the_device_and_the_cause),
        TEST(logs_in_with_mutual_chap),
        TEST(several_managers_share_a_copy),
        TEST(a_dead_managers_share_goes_to_the_others),
        TEST(a_broken_session_is_set_up_again),
        TEST(an_overlapping_command_is_never_sent_twice),
        TEST(the_rate_is_limited_and_an_interrupt_stops_it),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
