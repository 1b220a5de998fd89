/* Jobs in the daemon: what they copy, and what they refuse. */
#include "tests/integration/jobs/helpers.h"

#include <stdio.h>

#define SIZE (2 * MIB)
#define CRAWL "--rate", "4K"

static struct tgt *alpha, *beta;
static struct xcopyd *daemon_;
static struct tgt_lun source, guarded, exported;
static const char *exported_file;

static const char *configuration(const char *more)
{
    return scratch_text(LOOPBACK_ARRAY "[array alpha]\nportal = %s\n"
                                       "[lun 1]\ndevice = %s\n"
                                       "[lun 2]\ndevice = %s\nread_only = yes\n"
                                       "[lun 3]\ndevice = %s\n%s",
                        alpha->portal, exported.url, guarded.url, exported_file, more);
}

/* The two arrays report equal designators for different disks, as stock ones do. */
static int set_up(void **state)
{
    (void)state;
    assert_int_equal(chdir(scratch_dir()), 0);
    alpha = tgt_start(&(struct tgt_options){ .same_ids = true });
    beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    source = new_lun(alpha, SIZE, SOURCE_SEED);
    guarded = new_lun(alpha, SIZE, PREFILL_SEED);
    exported = new_lun(alpha, SIZE, PREFILL_SEED);
    exported_file = new_image(SIZE, PREFILL_SEED);
    daemon_ = xcopyd_start("%s", configuration(""));
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    return 0;
}

static void copies_between_arrays_with_equal_designators(void **state)
{
    (void)state;
    struct tgt_lun to = new_lun(beta, SIZE, PREFILL_SEED);
    struct output output = XCOPYCTL(daemon_, "copy", source.url, to.url, "--verify");
    assert_string_equal(output.err, "");
    assert_contains(output.out, "copied 2.0 MiB in ");
    assert_contains(output.out, "verified");
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);

    const json_t *entry = job_entry(daemon_, NULL);
    assert_string_equal(json_text_at(entry, "state"), "done");
    assert_contains(json_text_at(entry, "requester"), scratch_text("uid %u", getuid()));
    assert_string_equal(json_text_at(entry, "source"), source.url);
    assert_string_equal(json_text_at(entry, "destination"), to.url);
    assert_string_equal(json_text_at(entry, "method"), "read and write");
    assert_int_equal(json_count_at(entry, "bytes_done"), SIZE);
    assert_int_equal(json_count_at(entry, "bytes_total"), SIZE);
    assert_true(json_count_at(entry, "bytes_per_second") > 0);

    pattern_write(to.path, 0, SIZE, PREFILL_SEED);
    XCOPYCTL_OK(daemon_, "copy", source.url, to.url, "--destination-offset=64K", "--length=1M");
    assert_image_copied(to.path, 64 * KIB, MIB, SOURCE_SEED, 0, PREFILL_SEED);
}

static void copies_through_every_kind_of_name(void **state)
{
    (void)state;
    struct tgt_lun last = tgt_add_disk(
        beta, (struct tgt_disk){ .size_bytes = SIZE, .seed = PREFILL_SEED, .block_len = 4096 });
    const char *chain[] = { scratch_text("iscsi:///%s/%u", alpha->name, source.number), "lun:1",
                            "lun:3", scratch_path("made.img"), last.url };
    for (size_t i = 1; i < COUNT_OF(chain); i++)
        XCOPYCTL_OK(daemon_, "copy", chain[i - 1], chain[i]);
    assert_image_pattern(last.path, 0, SIZE, SOURCE_SEED, 0);
    assert_int_equal(image_size(scratch_path("made.img")), SIZE);
    pattern_write(exported.path, 0, SIZE, PREFILL_SEED);
    pattern_write(exported_file, 0, SIZE, PREFILL_SEED);
}

static void files_of_any_size_are_copied_and_extended(void **state)
{
    (void)state;
    const char *odd = new_image(100001, SOURCE_SEED);
    const char *to = new_image(5000, PREFILL_SEED);
    XCOPYCTL_OK(daemon_, "copy", basename(odd), scratch_text("./%s", basename(to)), "--verify",
                "--source-offset", "7", "--destination-offset", "1001");
    assert_int_equal(image_size(to), 1001 + 100001 - 7);
    assert_image_copied(to, 1001, 100001 - 7, SOURCE_SEED, 7, PREFILL_SEED);
    assert_string_equal(json_text_at(job_entry(daemon_, NULL), "source"), odd);

    struct tgt_lun disk = new_lun(beta, SIZE, PREFILL_SEED);
    XCOPYCTL_OK(daemon_, "copy", odd, disk.url, "--verify");
    assert_image_copied(disk.path, 0, 100001, SOURCE_SEED, 0, PREFILL_SEED);

    const char *larger = new_image(2 * SIZE, PREFILL_SEED);
    XCOPYCTL_OK(daemon_, "copy", source.url, larger, "--length", "1000");
    assert_int_equal(image_size(larger), 2 * SIZE);
    assert_image_copied(larger, 0, 1000, SOURCE_SEED, 0, PREFILL_SEED);
}

static void copies_within_a_disk_and_beyond_block_two_to_the_32(void **state)
{
    (void)state;
    const uint64_t far = (UINT64_C(1) << 41) - 512 * KIB;
    struct tgt_lun huge = new_lun(beta, far + SIZE, 0);
    pattern_write(huge.path, 0, MIB, SOURCE_SEED);
    XCOPYCTL_OK(daemon_, "copy", huge.url, huge.url, "--length=1M", "--destination-offset",
                scratch_text("%llu", (unsigned long long)far));
    assert_image_pattern(huge.path, far, MIB, SOURCE_SEED, 0);
    assert_image_pattern(huge.path, far + MIB, MIB, 0, 0);
}

static void rebuilds_a_lost_member(void **state)
{
    (void)state;
    uint8_t *parity = scratch_alloc(SIZE);
    uint8_t *member = scratch_alloc(SIZE);
    for (uint32_t seed = 1; seed <= 5; seed += 2) {
        pattern_fill(member, SIZE, seed, 0);
        for (size_t i = 0; i < SIZE; i++)
            parity[i] ^= member[i];
    }
    struct tgt_lun parity_lun = new_lun(beta, SIZE, 0);
    image_write(parity_lun.path, 0, parity, SIZE);
    const char *third = new_image(SIZE, 3);
    struct tgt_lun lost = new_lun(beta, SIZE, PREFILL_SEED);

    assert_fails(XCOPYCTL(daemon_, "rebuild", "--from", source.url, "--from", source.url, lost.url),
                 1, "are the same disk");
    assert_fails(
        XCOPYCTL(daemon_, "rebuild", "--from", source.url, "--from", new_image(MIB, 3), lost.url),
        1, "differ in size");
    assert_fails(XCOPYCTL(daemon_, "rebuild", "--from", source.url, "--from", lost.url, lost.url),
                 1, "same disk as the source");
    assert_prefilled(lost.path);
    assert_contains(XCOPYCTL_OK(daemon_, "rebuild", "--from", source.url, "--from", third, "--from",
                                parity_lun.url, lost.url, "--verify"),
                    "rebuilt 2.0 MiB");
    assert_image_pattern(lost.path, 0, SIZE, 5, 0);
    assert_true(job_says(daemon_, NULL, "kind", "rebuild"));
}

static void refuses_what_does_not_fit(void **state)
{
    (void)state;
    struct tgt_lun small = new_lun(beta, SIZE - 512, PREFILL_SEED);
    struct output output = XCOPYCTL(daemon_, "copy", source.url, small.url, "--detach", "--json");
    assert_fails(output, 1, scratch_text("%s is too small", small.url));
    assert_contains(json_text_at(parse_json(output.out), "error"), "too small");
    assert_contains(json_text_at(job_entry(daemon_, NULL), "error"), "too small");
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, small.url, "--source-offset=2M"), 1,
                 "beyond the end of the source");
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, small.url, "--source-offset=1000"), 1,
                 "not a multiple of the block size");
    assert_prefilled(small.path);

    assert_fails(XCOPYCTL(daemon_, "copy", source.url, exported_file, "--destination-offset=512"),
                 1, "cannot grow as it is LUN 3");
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, scratch_text("iscsi:///%s/0", alpha->name)),
                 1, "is not a disk");
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, "lun:9"), 1, "lun:9 is not a disk that");
    assert_fails(XCOPYCTL(daemon_, "copy", scratch_path("absent"), scratch_path("unmade")), 1,
                 "No such file");
    assert_int_equal(access(scratch_path("unmade"), F_OK), -1);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, daemon_->state_path), 1, "own database");
}

/* Such a path differs between two processes, as /tmp does under the service's sandbox. */
static void refuses_a_path_that_leads_the_daemon_elsewhere(void **state)
{
    (void)state;
    assert_int_equal(chdir(scratch_subdir("client")), 0);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, "/proc/self/cwd/lost.img"), 1,
                 "does not see what you see");
}

static void refuses_the_source_itself_by_any_name(void **state)
{
    (void)state;
    assert_int_equal(link(exported_file, scratch_path("hard-link")), 0);
    const char *pairs[][2] = { { exported.url, exported.url },
                               { "lun:1", exported.url },
                               { exported.url, xcopyd_url(daemon_, 1) },
                               { "lun:3", scratch_path("hard-link") } };
    for (size_t i = 0; i < COUNT_OF(pairs); i++)
        assert_fails(XCOPYCTL(daemon_, "copy", pairs[i][0], pairs[i][1]), 1, "is the same disk as");
    assert_fails(
        XCOPYCTL(daemon_, "copy", "lun:1", "lun:1", "--length=1M", "--destination-offset=512K"), 1,
        "the ranges overlap");
    assert_prefilled(exported.path);
}

static void refuses_read_only_luns_by_any_name(void **state)
{
    (void)state;
    const char *names[] = { "lun:2", guarded.url, xcopyd_url(daemon_, 2),
                            scratch_text("iscsi:///%s/%u", alpha->name, guarded.number) };
    for (size_t i = 0; i < COUNT_OF(names); i++)
        assert_fails(XCOPYCTL(daemon_, "copy", source.url, names[i]), 1, "read-only as LUN 2");
    assert_prefilled(guarded.path);
}

static void refuses_reserved_destinations(void **state)
{
    (void)state;
    struct initiator *host = reserve(daemon_->port, daemon_->name, 1);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, "lun:1"), 1, "reserved by a host of LUN 1");
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, exported.url), 1, "reserved by a host");
    XCOPYCTL_OK(daemon_, "copy", "lun:1", scratch_path("read-while-reserved"));
    assert_prefilled(exported.path);
    release(host, 1);

    struct tgt_lun remote = new_lun(beta, SIZE, PREFILL_SEED);
    host = reserve(beta->port, beta->name, remote.number);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, remote.url), 1,
                 "reserved, under the key 0x2a");
    assert_prefilled(remote.path);

    release(host, remote.number);
    const char *id = scratch_text("%u", (unsigned)job_count(daemon_, NULL, "id"));
    XCOPYCTL_OK(daemon_, "resume", id);
    XCOPYCTL_OK(daemon_, "wait", id);
    assert_image_pattern(remote.path, 0, SIZE, SOURCE_SEED, 0);
}

static void keeps_jobs_off_each_others_disks(void **state)
{
    (void)state;
    const char *from = new_image(SIZE, SOURCE_SEED);
    const char *id = DETACH(daemon_, "copy", from, "lun:1", CRAWL);
    const char *written = scratch_text("being written by job %s", id);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, exported.url), 1, written);
    assert_fails(XCOPYCTL(daemon_, "copy", "lun:1", scratch_path("half")), 1, written);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, from), 1, "being read by job");
    XCOPYCTL_OK(daemon_, "pause", id);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, "lun:1"), 1, "which is paused");

    assert_string_equal(json_text_at(XCOPYCTL_JSON(daemon_, "cancel", id), "state"), "cancelled");
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "was cancelled");
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "has ended");
    assert_fails(XCOPYCTL(daemon_, "pause", "99999"), 1, "there is no job 99999");
    XCOPYCTL_OK(daemon_, "copy", source.url, "lun:1");
}

static void a_running_job_obeys_new_reservations_and_rules(void **state)
{
    (void)state;
    const char *id = DETACH(daemon_, "copy", source.url, exported.url, CRAWL);
    struct initiator *host = reserve(daemon_->port, daemon_->name, 1);
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "reserved by a host of LUN 1");
    release(host, 1);

    id = DETACH(daemon_, "copy", source.url, "lun:3", CRAWL);
    xcopyd_configure(daemon_, "%s", configuration("read_only = yes\n"));
    XCOPYCTL_OK(daemon_, "reload");
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "read-only as LUN 3");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(copies_between_arrays_with_equal_designators),
        cmocka_unit_test(copies_through_every_kind_of_name),
        cmocka_unit_test(files_of_any_size_are_copied_and_extended),
        cmocka_unit_test(copies_within_a_disk_and_beyond_block_two_to_the_32),
        cmocka_unit_test(rebuilds_a_lost_member),
        cmocka_unit_test(refuses_what_does_not_fit),
        cmocka_unit_test(refuses_a_path_that_leads_the_daemon_elsewhere),
        cmocka_unit_test(refuses_the_source_itself_by_any_name),
        cmocka_unit_test(refuses_read_only_luns_by_any_name),
        cmocka_unit_test(refuses_reserved_destinations),
        cmocka_unit_test(keeps_jobs_off_each_others_disks),
        cmocka_unit_test(a_running_job_obeys_new_reservations_and_rules),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
