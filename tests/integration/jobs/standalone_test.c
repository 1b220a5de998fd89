/* xcopyctl --standalone: no daemon, no configuration. */
#include "tests/integration/jobs/helpers.h"
#include "tests/lib/proxy/proxy.h"

#define SIZE (8 * MIB)
#define ALONE(...) xcopyctl_argv(NULL, ARGV("--standalone", __VA_ARGS__))

static struct tgt *array;
static struct tgt_lun source;

static int set_up(void **state)
{
    (void)state;
    array = tgt_start(&(struct tgt_options){ .stock = true, .same_ids = true });
    source = new_lun(array, SIZE, SOURCE_SEED);
    return chdir(scratch_dir());
}

static void saves_a_lun_to_a_file_and_restores_it(void **state)
{
    (void)state;
    const char *url = scratch_text("iscsi://localhost:%u/%s/1", array->port, array->name);
    struct output output = child_run(ALONE("copy", url, "disk.img"));
    assert_string_equal(output.err, "");
    assert_int_equal(output.status, 0);
    assert_int_equal(image_size("disk.img"), SIZE);

    struct tgt_lun to = new_lun(array, SIZE + MIB, PREFILL_SEED);
    const json_t *result =
        parse_json(child_run_ok(ALONE("copy", "disk.img", to.url, "--verify", "--json")));
    assert_int_equal(json_count_at(result, "bytes_verified"), SIZE);
    assert_image_copied(to.path, 0, SIZE, SOURCE_SEED, 0, PREFILL_SEED);
}

static void copies_and_rebuilds_between_stock_arrays(void **state)
{
    (void)state;
    struct tgt *other = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt_lun to = new_lun(other, SIZE, PREFILL_SEED);
    child_run_ok(ALONE("copy", source.url, to.url));
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);

    /* The destination now looks just like the first source, down to its content. */
    assert_contains(child_run(ALONE("copy", source.url, to.url)).err, "may be the same disk");
    child_run_ok(ALONE("copy", source.url, to.url, "--verify"));
    const char *const *rebuild =
        ALONE("rebuild", "--from", source.url, "--from", new_image(SIZE, SOURCE_SEED), to.url);
    assert_fails(child_run(rebuild), 1, "write something to it first");
    image_write(to.path, SIZE - 700, "x", 1);
    child_run_ok(rebuild);
    assert_image_pattern(to.path, 0, SIZE, 0, 0);
    assert_image_pattern(source.path, 0, SIZE, SOURCE_SEED, 0);
}

static void the_look_and_the_copy_share_a_login(void **state)
{
    (void)state;
    struct tgt_lun to = new_lun(array, SIZE, PREFILL_SEED);
    struct proxy *proxy = proxy_start(array->portal, 0);
    const char *target = scratch_text("iscsi://%s/%s", proxy_portal(proxy), array->name);
    child_run_ok(ALONE("copy", "--length=64K", scratch_text("%s/%u", target, source.number),
                       scratch_text("%s/%u", target, to.number)));
    assert_image_copied(to.path, 0, 64 * KIB, SOURCE_SEED, 0, PREFILL_SEED);
    assert_int_equal(proxy_counts(proxy).connections, 2);
    proxy_stop(proxy);
}

static void a_thin_disk_makes_a_sparse_file(void **state)
{
    (void)state;
    struct tgt_lun thin = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = GIB, .thin = true });
    pattern_write(thin.path, 500 * MIB, MIB, SOURCE_SEED);
    child_run_ok(ALONE("copy", thin.url, "sparse.img"));
    assert_int_equal(image_size("sparse.img"), GIB);
    assert_image_pattern("sparse.img", 500 * MIB, MIB, SOURCE_SEED, 500 * MIB);
    assert_in_range(image_allocated_bytes("sparse.img"), MIB, 32 * MIB);
}

static void each_array_gets_its_own_secret(void **state)
{
    (void)state;
    struct tgt *locked =
        tgt_start(&(struct tgt_options){ .chap_user = "me", .chap_secret = "the-long-secret" });
    struct tgt_lun to = new_lun(locked, SIZE, PREFILL_SEED);
    const char *secret = scratch_file("secret", "\xef\xbb\xbf"
                                                "the-long-secret\r\n");
    assert_fails(child_run(ALONE("copy", source.url, to.url, "--source-chap-user=me",
                                 "--source-chap-secret-file", secret)),
                 1, locked->name);
    assert_fails(child_run(ALONE("copy", source.url, to.url, "--chap-user=me")), 2, "go together");
    child_run_ok(ALONE("copy", source.url, to.url, "--destination-chap-user=me",
                       "--destination-chap-secret-file", secret));
    child_run_ok(ALONE("copy", to.url, "back.img", "--chap-user=me", "--chap-secret-file", secret));
    assert_image_pattern("back.img", 0, SIZE, SOURCE_SEED, 0);

    struct output output = child_run(ALONE("copy", "iscsi://me%hunter2@127.0.0.1/iqn.a/1", "x"));
    assert_int_equal(output.status, 2);
    assert_lacks(output.err, "hunter2");
}

static void it_locks_its_file_and_says_how_to_go_on(void **state)
{
    (void)state;
    const char *to = new_image(SIZE, PREFILL_SEED);
    struct child *copy = child_start(ALONE("copy", source.url, to, "--rate=64K"));
    WAIT_UNTIL(has_arrived(to, 16 * KIB));
    assert_fails(child_run(ALONE("copy", source.url, to)), 1, "another job or program is writing");
    child_signal(copy, SIGINT);
    struct output output = child_wait(copy);
    assert_fails(output, 1, "to go on, use --source-offset ");

    const char *advice = first_line(strstr(output.err, "--source-offset"));
    child_run_ok(argv_join(ALONE("copy", source.url, to), argv_split(advice)));
    assert_image_pattern(to, 0, SIZE, SOURCE_SEED, 0);
}

static void a_verified_copy_that_is_continued_is_verified_whole(void **state)
{
    (void)state;
    const char *to = new_image(SIZE, PREFILL_SEED);
    struct child *copy = child_start(ALONE("copy", source.url, to, "--verify", "--rate=64K"));
    WAIT_UNTIL(has_arrived(to, 16 * KIB));
    child_signal(copy, SIGINT);
    struct output output = child_wait(copy);
    assert_fails(output, 1, "to go on, use --source-offset ");

    const char *advice = first_line(strstr(output.err, "--source-offset"));
    pattern_write(to, 4096, 512, PREFILL_SEED);
    const json_t *job = parse_json(child_run_ok(
        argv_join(ALONE("copy", source.url, to, "--verify", "--json"), argv_split(advice))));
    assert_int_equal(json_count_at(job, "bytes_verified"), SIZE);
    assert_in_range(json_count_at(job, "bytes_written"), 1, SIZE - 12 * KIB);
    assert_image_pattern(to, 0, SIZE, SOURCE_SEED, 0);
}

/* The array is an xcopyd, which can resize a LUN under a session. */
static void it_goes_on_when_the_destination_grows_or_its_array_restarts(void **state)
{
    (void)state;
    const char *to = new_image(SIZE, PREFILL_SEED);
    struct xcopyd *resizer = xcopyd_start("[lun 1]\ndevice = %s\n", to);
    struct child *copy =
        child_start(ALONE("copy", source.url, xcopyd_url(resizer, 1), "--rate=3M"));
    WAIT_UNTIL(has_arrived(to, MIB));
    assert_int_equal(truncate(to, 2 * SIZE), 0);
    XCOPYCTL_OK(resizer, "reload");
    WAIT_UNTIL(has_arrived(to, 6 * MIB));
    xcopyd_restart(resizer);
    struct output output = child_wait(copy);
    assert_string_equal(output.err, "");
    assert_int_equal(output.status, 0);
    assert_image_pattern(to, 0, SIZE, SOURCE_SEED, 0);
    assert_image_pattern(to, SIZE, SIZE, 0, 0);
    xcopyd_stop(resizer);
}

static void refuses_in_words(void **state)
{
    (void)state;
    const char *nowhere =
        scratch_text("iscsi://127.0.0.1:%u/iqn.2026-12.org.example:a/1", free_port());
    assert_fails(child_run(ALONE("copy", nowhere, "unmade.img")), 1, "iqn.2026-12.org.example:a");
    assert_fails(child_run(ALONE("copy", "lun:1", "unmade.img")), 2, "only the daemon can find");
    assert_int_equal(access("unmade.img", F_OK), -1);
    assert_fails(child_run(ALONE("copy", source.url, source.url)), 1, "is the same disk");
    assert_fails(child_run(ALONE("copy", source.url, scratch_dir())), 1, "neither a regular file");
    assert_fails(child_run(ALONE("copy", source.url, "/dev/xcopyd-test/sdz")), 1,
                 "there is no device");
    struct tgt_lun fixed =
        tgt_add_disk(array, (struct tgt_disk){ .size_bytes = SIZE, .read_only = true });
    assert_fails(child_run(ALONE("copy", source.url, fixed.url)), 1, "is read-only");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(saves_a_lun_to_a_file_and_restores_it),
        cmocka_unit_test(copies_and_rebuilds_between_stock_arrays),
        cmocka_unit_test(the_look_and_the_copy_share_a_login),
        cmocka_unit_test(a_thin_disk_makes_a_sparse_file),
        cmocka_unit_test(each_array_gets_its_own_secret),
        cmocka_unit_test(it_locks_its_file_and_says_how_to_go_on),
        cmocka_unit_test(a_verified_copy_that_is_continued_is_verified_whole),
        cmocka_unit_test(it_goes_on_when_the_destination_grows_or_its_array_restarts),
        cmocka_unit_test(refuses_in_words),
    };
    return cmocka_run_group_tests(tests, set_up, NULL);
}
