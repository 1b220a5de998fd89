/* A host writes through the daemon to a disk of an unfinished job. */
#include "tests/integration/jobs/helpers.h"

#define SIZE (8 * MIB)
#define LARGE_SIZE (40 * MIB)
#define CRAWL "--rate", "128K"
#define HOST_SEED 7

static struct xcopyd *daemon_;
static struct initiator *host;
static struct tgt_lun source;
static const char *destination;

static int set_up(void **state)
{
    (void)state;
    source = new_lun(tgt_start(NULL), SIZE, SOURCE_SEED);
    destination = new_image(SIZE, PREFILL_SEED);
    daemon_ = xcopyd_start(LOOPBACK_ARRAY
                           "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n",
                           source.url, destination, new_image(LARGE_SIZE, 0));
    host = host_login(daemon_, NULL);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    initiator_logout(host);
    xcopyd_stop(daemon_);
    return 0;
}

static void restart(bool by_crash)
{
    if (by_crash)
        xcopyd_kill(daemon_);
    xcopyd_restart(daemon_);
    initiator_close(host);
    host = host_login(daemon_, NULL);
}

/* Each write has data that no other has. */
static void write_block(uint16_t lun, uint64_t lba)
{
    static uint32_t seed = HOST_SEED;
    assert_scsi_good(RUN(host, lun, WRITE_16(lba, 1), OUT(new_pattern(BLOCK, seed++), BLOCK)));
}

static const char *past_its_start(const char *id)
{
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") >= 128 * KIB);
    return id;
}

static struct output hurry(const char *id)
{
    XCOPYCTL_OK(daemon_, "resume", id, "--rate", "100G");
    return XCOPYCTL(daemon_, "wait", id);
}

static void a_copy_warns_and_names_the_ranges(void **state)
{
    (void)state;
    const char *id = past_its_start(DETACH(daemon_, "copy", source.url, "lun:2", CRAWL));
    write_block(1, 2);
    XCOPYCTL_OK(daemon_, "pause", id);
    write_block(1, 3);
    write_block(2, 20);
    restart(false);
    write_block(1, 100);
    struct output output = hurry(id);
    assert_fails(output, 0, scratch_text("wrote to the source %s while", source.url));
    assert_contains(output.err, "bytes 1024-2047, 51200-51711\n");
    assert_contains(output.err, "the destination lun:2 while");
    assert_contains(output.err, "bytes 10240-10751\n");
    assert_int_equal(json_array_size(json_object_get(job_entry(daemon_, id), "warnings")), 2);
}

static void its_own_writes_and_those_beside_its_range_are_no_cause(void **state)
{
    (void)state;
    const char *id =
        past_its_start(DETACH(daemon_, "copy", "lun:1", "lun:2", CRAWL, "--length=4000000",
                              "--source-offset=512", "--destination-offset=1K"));
    write_block(1, 0);
    write_block(2, 1);
    write_block(2, 8000);
    assert_string_equal(hurry(id).err, "");
    assert_images_equal(destination, 1024, source.path, 512, 4000000);
}

static void a_write_is_not_forgotten_in_a_crash(void **state)
{
    (void)state;
    const char *id = past_its_start(DETACH(daemon_, "copy", "lun:1", "lun:2", CRAWL));
    XCOPYCTL_OK(daemon_, "pause", id);
    write_block(1, 4);
    restart(true);
    assert_fails(hurry(id), 0, "bytes 2048-2559");
}

/* Holes are copied at once, and verified at the rate. */
static void a_write_behind_the_verification_fails_it_and_resume_repairs(void **state)
{
    (void)state;
    const char *image = new_image(SIZE, 0);
    pattern_write(image, 0, 64 * KIB, SOURCE_SEED);
    const char *id = DETACH(daemon_, "copy", "--verify", image, "lun:2", CRAWL);
    WAIT_UNTIL(job_count(daemon_, id, "bytes_verified") > 0);
    write_block(2, 7);
    struct output output = hurry(id);
    assert_fails(output, 1, "verification failed: the first difference is in block 7 of lun:2");
    assert_contains(output.err, "bytes 3584-4095");
    assert_lacks(output.out, "verified");

    uint64_t written = job_count(daemon_, id, "bytes_written");
    assert_contains(hurry(id).out, "verified");
    assert_images_equal(destination, 0, image, 0, SIZE);
    assert_int_equal(job_count(daemon_, id, "bytes_written") - written, 512);
}

/* No one watches for a job that has failed, and this one has done too much to be compared whole by
 * the samples of a resume. */
static void a_write_while_the_job_had_failed_is_found(void **state)
{
    (void)state;
    const char *image = new_image(LARGE_SIZE, 0);
    pattern_write(image, 0, MIB, SOURCE_SEED);
    pattern_write(image, 20 * MIB, 2 * MIB, SOURCE_SEED);
    pattern_write(image, LARGE_SIZE - 16 * MIB, 16 * MIB, SOURCE_SEED);
    const char *id = DETACH(daemon_, "copy", image, "lun:3", "--rate=1M");
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") > 22 * MIB);
    host_reserve(host, 3, WRITE_EXCLUSIVE);
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "reserved by a host");
    write_block(3, 600);
    host_unregister(host, 3);
    assert_fails(hurry(id), 0, "differ at bytes 307200-307711 of lun:3");
}

static void a_write_ahead_of_the_copy_is_copied_and_verified(void **state)
{
    (void)state;
    const char *id = past_its_start(DETACH(daemon_, "copy", "--verify", "lun:1", "lun:2", CRAWL));
    write_block(1, SIZE / BLOCK - 1);
    assert_contains(hurry(id).out, "verified");
    assert_images_equal(destination, 0, source.path, 0, SIZE);
}

static void a_comparison_reads_again_what_was_written(void **state)
{
    (void)state;
    XCOPYCTL_OK(daemon_, "copy", "lun:1", "lun:2");
    const char *id = past_its_start(DETACH(daemon_, "compare", "--full", "lun:1", "lun:2", CRAWL));
    write_block(1, 1);
    struct output output = hurry(id);
    assert_contains(output.out, "different in 1 extent, 512 bytes");
    assert_int_equal(output.status, 1);
}

static void a_job_stops_when_its_destination_is_write_protected(void **state)
{
    (void)state;
    const char *id = past_its_start(DETACH(daemon_, "copy", "lun:1", "lun:2", CRAWL));
    assert_scsi_good(host_out(host, 2, hex("15 10 00 00 10 00"),
                              hex("00 00 00 00 0a 0a 02 10 08 40 00 00 ff ff 00 00")));
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "read-only as LUN 2");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_copy_warns_and_names_the_ranges),
        cmocka_unit_test(its_own_writes_and_those_beside_its_range_are_no_cause),
        cmocka_unit_test(a_write_is_not_forgotten_in_a_crash),
        cmocka_unit_test(a_write_behind_the_verification_fails_it_and_resume_repairs),
        cmocka_unit_test(a_write_while_the_job_had_failed_is_found),
        cmocka_unit_test(a_write_ahead_of_the_copy_is_copied_and_verified),
        cmocka_unit_test(a_comparison_reads_again_what_was_written),
        cmocka_unit_test(a_job_stops_when_its_destination_is_write_protected),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
