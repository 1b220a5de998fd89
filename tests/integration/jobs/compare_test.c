/* compare, copy --changes and --verify=allocated, each as a job and standalone. */
#include "tests/integration/jobs/helpers.h"

#define SIZE (8 * MIB)
#define TIB (1024 * GIB)
/* Standalone, if the test has a state. */
#define RUN_CTL(state, ...)                                                     \
    child_run(*(state) ? xcopyctl_argv(NULL, ARGV("--standalone", __VA_ARGS__)) \
                       : xcopyctl_argv(daemon_, ARGV(__VA_ARGS__)))

static struct tgt *alpha, *beta;
static struct xcopyd *daemon_;
static struct tgt_lun source;

static int set_up(void **state)
{
    (void)state;
    alpha = tgt_start(NULL);
    beta = tgt_start(NULL);
    source = new_lun(alpha, SIZE, SOURCE_SEED);
    daemon_ = xcopyd_start(LOOPBACK_ARRAY);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    return 0;
}

static const json_t *result_of(struct output output, int status)
{
    assert_string_equal(output.err, "");
    assert_int_equal(output.status, status);
    return parse_json(output.out);
}

/* As "offset+length offset+length". */
static const char *extents_of(const json_t *result)
{
    const json_t *extents = json_object_get(result, "extents");
    const char *text = "";
    assert_true(json_is_array(extents));
    for (size_t i = 0; i < json_array_size(extents); i++)
        text =
            scratch_text("%s%s%llu+%llu", text, i ? " " : "",
                         (unsigned long long)json_count_at(json_array_get(extents, i), "offset"),
                         (unsigned long long)json_count_at(json_array_get(extents, i), "length"));
    return text;
}

static void flip(const char *path, uint64_t at)
{
    uint8_t byte;
    image_read(path, at, &byte, 1);
    byte ^= 1;
    image_write(path, at, &byte, 1);
}

static void lists_the_blocks_that_differ(void **state)
{
    struct tgt_lun other = tgt_add_disk(
        beta, (struct tgt_disk){ .size_bytes = SIZE, .seed = SOURCE_SEED, .read_only = true });
    const json_t *result = result_of(RUN_CTL(state, "compare", "--json", source.url, other.url), 0);
    assert_true(json_is_true(json_object_get(result, "equal")));
    assert_string_equal(extents_of(result), "");

    flip(other.path, 0);
    flip(other.path, MIB - 1);
    flip(other.path, MIB);
    flip(other.path, SIZE - 1);
    result = result_of(RUN_CTL(state, "compare", "--json", source.url, other.url), 1);
    assert_true(json_is_false(json_object_get(result, "equal")));
    assert_string_equal(extents_of(result), "0+512 1048064+1024 8388096+512");
    assert_int_equal(json_count_at(result, "bytes_written"), 0);
    assert_contains(RUN_CTL(state, "compare", source.url, other.url).out,
                    "different in 3 extents, 2048 bytes in all");

    const char *part = new_image(MIB, 0);
    image_write(part, 4096, new_pattern(SIZE, SOURCE_SEED) + MIB, 8192);
    result = result_of(RUN_CTL(state, "compare", "--json", other.url, part, "--source-offset=1M",
                               "--destination-offset=4K", "--length=8K"),
                       1);
    assert_string_equal(extents_of(result), "1048576+512");
}

static void disks_of_two_sizes_differ_unless_a_length_is_given(void **state)
{
    const char *shorter = new_image(SIZE - 1000, SOURCE_SEED);
    assert_string_equal(
        extents_of(result_of(RUN_CTL(state, "compare", "--json", source.url, shorter), 1)),
        "8387608+1000");
    struct output output = RUN_CTL(state, "compare", shorter, source.url);
    assert_contains(output.out, "the sizes differ: 8387608 and 8388608 bytes");
    assert_int_equal(output.status, 1);
    assert_int_equal(RUN_CTL(state, "compare", source.url, shorter, "--length=7M").status, 0);
    assert_fails(RUN_CTL(state, "compare", source.url, shorter, "--length=8M"), 2,
                 "beyond the end");
    assert_fails(RUN_CTL(state, "compare", source.url, scratch_path("absent")), 2, "No such file");
    assert_int_equal(access(scratch_path("absent"), F_OK), -1);
    assert_int_equal(image_size(shorter), SIZE - 1000);
    assert_fails(RUN_CTL(state, "compare", shorter, shorter), 0, "are the same disk");
}

static void an_empty_file_equals_only_another(void **state)
{
    const char *empty = new_image(0, 0), *other = new_image(0, 0);
    assert_string_equal(extents_of(result_of(RUN_CTL(state, "compare", "--json", empty, other), 0)),
                        "");
    assert_string_equal(
        extents_of(result_of(RUN_CTL(state, "compare", "--json", empty, source.url), 1)),
        "0+8388608");
    assert_string_equal(
        extents_of(result_of(RUN_CTL(state, "compare", "--json", source.url, empty), 1)),
        "0+8388608");
    assert_fails(RUN_CTL(state, "compare", empty, other, "--length=1"), 2, "is empty");
    assert_fails(RUN_CTL(state, "compare", empty, other, "--destination-offset=1"), 2, "is empty");
    assert_fails(RUN_CTL(state, "compare", empty, scratch_path("absent")), 2, "No such file");
}

static void a_long_list_is_cut_short_but_counted(void **state)
{
    const uint64_t size = 12 * MIB;
    uint8_t *bytes = new_pattern(size, SOURCE_SEED);
    const char *other = new_image(size, 0);
    for (uint64_t at = 0; at < size; at += KIB)
        bytes[at] ^= 1;
    image_write(other, 0, bytes, size);
    const char *image = new_image(size, SOURCE_SEED);
    const json_t *result = result_of(RUN_CTL(state, "compare", "--json", image, other), 1);
    assert_true(json_flag_at(result, "truncated"));
    assert_int_equal(json_array_size(json_object_get(result, "extents")), 10000);
    assert_int_equal(json_count_at(result, "extent_count"), 12288);
    assert_int_equal(json_count_at(result, "bytes_different"), size / 2);
    assert_contains(RUN_CTL(state, "compare", image, other).out, "cut short after 10000 extents");
}

static struct tgt_lun thin_lun(struct tgt *tgt, uint64_t size)
{
    return tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = size, .thin = true });
}

static void holes_are_read_only_when_that_is_asked_for(void **state)
{
    struct tgt_lun from = thin_lun(alpha, TIB), to = thin_lun(beta, TIB);
    pattern_write(from.path, TIB - MIB, MIB, SOURCE_SEED);
    pattern_write(to.path, 5 * GIB, 4096, PREFILL_SEED);
    const json_t *result = result_of(RUN_CTL(state, "compare", "--json", from.url, to.url), 1);
    assert_string_equal(extents_of(result), "5368709120+4096 1099510579200+1048576");
    assert_in_range(json_count_at(result, "bytes_read"), 2 * MIB, 256 * MIB);
    assert_string_equal(json_text_at(result, "verification"), "allocated");
    assert_contains(RUN_CTL(state, "copy", "--changes", "--verify=allocated", from.url, to.url).out,
                    "verified except where both disks report holes");
    assert_image_pattern(to.path, TIB - MIB, MIB, SOURCE_SEED, TIB - MIB);
    assert_image_pattern(to.path, 5 * GIB, 4096, 0, 0);
    assert_in_range(image_allocated_bytes(to.path), MIB, 2 * MIB);

    result = result_of(
        RUN_CTL(state, "compare", "--json", "--full", "--length=16M", from.url, to.url), 0);
    assert_int_equal(json_count_at(result, "bytes_read"), 32 * MIB);
    result = result_of(
        RUN_CTL(state, "copy", "--json", "--verify", "--length=16M", from.url, to.url), 0);
    assert_int_equal(json_count_at(result, "bytes_read"), 32 * MIB);
    assert_string_equal(json_text_at(result, "verification"), "full");
}

static void only_changes_are_written(void **state)
{
    struct tgt_lun to = new_lun(beta, SIZE + MIB, SOURCE_SEED);
    pattern_write(to.path, SIZE, MIB, PREFILL_SEED);
    pattern_write(to.path, 3 * MIB, 64 * KIB, PREFILL_SEED);
    flip(to.path, 5000);
    const json_t *result =
        result_of(RUN_CTL(state, "copy", "--changes", "--json", source.url, to.url), 0);
    assert_int_equal(json_count_at(result, "bytes_written"), 68 * KIB);
    assert_int_equal(json_count_at(result, "bytes_read"), 2 * SIZE);
    assert_int_equal(json_count_at(result, "bytes_done"), SIZE);
    assert_image_copied(to.path, 0, SIZE, SOURCE_SEED, 0, PREFILL_SEED);
    assert_contains(RUN_CTL(state, "copy", "--changes", source.url, to.url).out,
                    "read 16.0 MiB, wrote 0 B");
}

static void with_no_daemon_it_runs_by_itself(void **state)
{
    (void)state;
    assert_contains(XCOPYCTL_OK(NULL, "--control", scratch_path("nobody"), "compare", source.url,
                                new_image(SIZE, SOURCE_SEED)),
                    "equal; compared 8.0 MiB");
}

static void its_findings_survive_a_restart(void **state)
{
    (void)state;
    const char *other = new_image(SIZE, SOURCE_SEED);
    flip(other, 600);
    flip(other, 7 * MIB);
    const char *id = DETACH(daemon_, "compare", source.url, other, "--rate=64K");
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") > 0);
    assert_true(job_says(daemon_, id, "phase", "comparing"));
    xcopyd_restart(daemon_);
    assert_true(job_count(daemon_, id, "bytes_checkpointed") > 0);
    XCOPYCTL_OK(daemon_, "resume", id, "--rate=10G");
    assert_string_equal(extents_of(result_of(XCOPYCTL(daemon_, "wait", "--json", id), 1)),
                        "512+512 7340032+512");
}

#define BOTH_WAYS(test)                                      \
    cmocka_unit_test(test),                                  \
    {                                                        \
#test "_standalone", test, .initial_state = &daemon_ \
    }

int main(void)
{
    const struct CMUnitTest tests[] = {
        BOTH_WAYS(lists_the_blocks_that_differ),
        BOTH_WAYS(disks_of_two_sizes_differ_unless_a_length_is_given),
        BOTH_WAYS(an_empty_file_equals_only_another),
        BOTH_WAYS(a_long_list_is_cut_short_but_counted),
        BOTH_WAYS(holes_are_read_only_when_that_is_asked_for),
        BOTH_WAYS(only_changes_are_written),
        cmocka_unit_test(with_no_daemon_it_runs_by_itself),
        cmocka_unit_test(its_findings_survive_a_restart),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
