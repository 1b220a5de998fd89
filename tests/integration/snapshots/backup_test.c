/* `backup`, from a LUN on a real array. */
#include "tests/integration/snapshots/rig.h"

#define SIZE (32 * MIB)

static struct tgt *tgt;
static struct xcopyd *xcopyd;
static struct initiator *host;
static struct disk disk;
static const char *path;

static int start(void **state)
{
    (void)state;
    tgt = tgt ? tgt : tgt_start(NULL);
    disk = disk_on_tgt(tgt, SIZE, 512, 1);
    disk.lun = 1;
    path = scratch_text("%s/backup.img", scratch_subdir("backup"));
    xcopyd = xcopyd_start("[daemon]\nsnapshot_limit = 1M\n" LOOPBACK_ARRAY "[lun 1]\ndevice = %s\n",
                          disk.url);
    host = host_login(xcopyd, NULL);
    return 0;
}

static int stop(void **state)
{
    (void)state;
    initiator_close(host);
    xcopyd_stop(xcopyd);
    return 0;
}

/* With no @warning there must be none. */
static void back_up(uint64_t written_bytes, const char *warning)
{
    json_t *job = XCOPYCTL_JSON(xcopyd, "backup", "lun:1", path);
    const json_t *warnings = json_object_get(job, "warnings");

    assert_file_holds(path, disk.model, SIZE);
    assert_int_equal(json_count_at(job, "bytes_written"), written_bytes);
    assert_false(json_flag_at(job, "destination_incomplete"));
    assert_int_equal(json_array_size(warnings), warning != NULL);
    if (warning)
        assert_contains(json_string_value(json_array_get(warnings, 0)), warning);

    json_t *list = XCOPYCTL_JSON(xcopyd, "snapshot", "list");

    assert_int_equal(json_array_size(list), 1);
    assert_string_equal(json_text_at(json_array_get(list, 0), "state"), "released");
}

static void only_changes_are_copied_while_the_destination_is_the_last_backup(void **state)
{
    (void)state;
    const char *older = scratch_path("older.img");

    back_up(SIZE, NULL);
    assert_lacks(XCOPYCTL_OK(xcopyd, "metrics"),
                 scratch_text("seconds{lun=\"1\",destination=\"%s\"} 0", path));
    assert_contains(XCOPYCTL_OK(xcopyd, "metrics"),
                    "xcopyd_backup_last_success_timestamp_seconds{lun=\"1\"");
    back_up(0, NULL);
    child_run_ok(ARGV("cp", path, older));
    write_fresh(host, &disk, 9 * MIB + UNIT + 40 * KIB, 512);
    back_up(UNIT, NULL);

    child_run_ok(ARGV("cp", older, path));
    back_up(SIZE, "no longer holds");
    child_run_ok(ARGV("fallocate", "--punch-hole", "--length", "32M", path));
    back_up(SIZE, "no longer holds");
    assert_int_equal(rename(new_image(SIZE, PREFILL_SEED), path), 0);
    back_up(SIZE, "has been replaced");
    /* This one reads like the LUN, and what is written to it must not fill the store. */
    child_run_ok(ARGV("cp", path, older));
    assert_int_equal(rename(older, path), 0);
    back_up(0, "has been replaced");
    assert_fails(XCOPYCTL(xcopyd, "backup", "--yes", "lun:1", disk.url), 1, "itself");
    back_up(0, NULL);
}

static void an_interrupted_backup_is_incomplete_until_the_next(void **state)
{
    (void)state;
    back_up(SIZE, NULL);
    for (uint64_t at = 0; at < 8 * MIB; at += 4 * UNIT)
        write_fresh(host, &disk, at, 4 * UNIT);

    const char *id = DETACH(xcopyd, "backup", "--rate", "64K", "lun:1", path);

    assert_contains(XCOPYCTL_OK(xcopyd, "jobs"), "the destination is incomplete");
    XCOPYCTL_OK(xcopyd, "cancel", id);
    xcopyd_restart(xcopyd);
    assert_contains(XCOPYCTL_OK(xcopyd, "info", path), "incomplete");
    back_up(8 * MIB, NULL);
    assert_lacks(XCOPYCTL_OK(xcopyd, "info", path), "incomplete");
}

static void a_backup_is_of_one_instant_and_outlives_a_crash(void **state)
{
    (void)state;
    const uint8_t *frozen = model_copy(&disk);
    const char *id = DETACH(xcopyd, "backup", "--rate", "1M", "lun:1", path);

    write_fresh(host, &disk, SIZE - UNIT, UNIT);
    xcopyd_restart(xcopyd);
    XCOPYCTL_OK(xcopyd, "resume", id, "--rate", "10G");
    XCOPYCTL_OK(xcopyd, "wait", id);
    assert_file_holds(path, frozen, SIZE);
    initiator_close(host);
    host = host_login(xcopyd, NULL);
    back_up(UNIT, NULL);

    unlink(path);
    id = DETACH(xcopyd, "backup", "--rate", "1M", "lun:1", path);
    WAIT_UNTIL(job_count(xcopyd, id, "bytes_checkpointed") > 0);
    write_fresh(host, &disk, 0, UNIT);
    xcopyd_kill(xcopyd);
    xcopyd_restart(xcopyd);
    XCOPYCTL_OK(xcopyd, "resume", id, "--rate", "10G");
    XCOPYCTL_OK(xcopyd, "wait", id);
    assert_file_holds(path, disk.model, SIZE);
    back_up(0, NULL);
}

static void a_backup_whose_snapshot_is_lost_fails(void **state)
{
    (void)state;
    const char *id = DETACH(xcopyd, "backup", "--rate", "1M", "lun:1", path);

    for (uint64_t at = SIZE - 2 * MIB; at < SIZE; at += 4 * UNIT)
        write_fresh(host, &disk, at, 4 * UNIT);
    assert_fails(XCOPYCTL(xcopyd, "wait", id), 1, "snapshot_limit");
    assert_contains(XCOPYCTL_OK(xcopyd, "jobs"), "left the destination incomplete");
    assert_int_equal(json_array_size(XCOPYCTL_JSON(xcopyd, "snapshot", "list")), 0);
    back_up(SIZE, "no record");
}

/* Between the samples that are compared before an increment. */
#define UNSAMPLED (9 * MIB + 40 * KIB)

static void verify_mends_what_no_record_shows(void **state)
{
    (void)state;
    assert_contains(XCOPYCTL_OK(xcopyd, "backup", "--verify", "lun:1", path), "verified");
    pattern_write(path, UNSAMPLED, 512, 7);
    pattern_write(disk.path, UNSAMPLED + MIB, 512, 8);
    image_read(disk.path, 0, disk.model, SIZE);

    json_t *job = XCOPYCTL_JSON(xcopyd, "backup", "--verify", "lun:1", path);

    assert_file_holds(path, disk.model, SIZE);
    assert_contains(json_string_value(json_array_get(json_object_get(job, "warnings"), 0)),
                    "differed at bytes");
    assert_in_range(json_count_at(job, "bytes_written"), 1024, 2 * UNIT);
    assert_contains(XCOPYCTL_OK(xcopyd, "info", path), "whole");
    back_up(0, NULL);

    const char *forgetful = nbdkit_start(ARGV("null", "32M"))->url;

    assert_fails(XCOPYCTL(xcopyd, "backup", "--verify", "lun:1", forgetful), 1,
                 "does not keep what is written");
    assert_contains(XCOPYCTL_OK(xcopyd, "info", forgetful), "incomplete");
}

static void a_destination_that_another_job_has_written_is_copied_in_full(void **state)
{
    (void)state;
    back_up(SIZE, NULL);
    write_fresh(host, &disk, 0, 512);
    XCOPYCTL_OK(xcopyd, "copy", new_image(512, 7), path, "--destination-offset",
                scratch_text("%ju", (uintmax_t)UNSAMPLED));
    assert_contains(XCOPYCTL_OK(xcopyd, "info", path), "but another job has written to it");
    back_up(SIZE, "another job has written to it");
}

static void a_dry_run_says_what_would_be_copied(void **state)
{
    (void)state;
    json_t *plan = XCOPYCTL_JSON(xcopyd, "backup", "--dry-run", "lun:1", path);

    assert_int_equal(json_count_at(plan, "bytes_to_copy"), SIZE);
    assert_int_equal(access(path, F_OK), -1);
    assert_null(snapshot_entry(xcopyd, "backup-0"));
    back_up(SIZE, NULL);
    write_fresh(host, &disk, MIB, 512);
    plan = XCOPYCTL_JSON(xcopyd, "backup", "--dry-run", "lun:1", path);
    assert_true(json_flag_at(plan, "incremental"));
    assert_int_equal(json_count_at(plan, "bytes_to_copy"), UNIT);
    assert_contains(XCOPYCTL_OK(xcopyd, "backup", "--dry-run", "lun:1", path), "64.0 KiB");
    back_up(UNIT, NULL);
}

static void arrays_that_are_set_up_alike_are_two_destinations(void **state)
{
    (void)state;
    const struct tgt_options alike = { .name = HOST_NAME("vault"), .same_ids = true };
    const struct tgt_lun vaults[] = { new_lun(tgt_start(&alike), SIZE, 0),
                                      new_lun(tgt_start(&alike), SIZE, 0) };

    for (size_t night = 0; night < 4; night++) {
        write_fresh(host, &disk, UNSAMPLED + night * MIB, 512);

        json_t *job = XCOPYCTL_JSON(xcopyd, "backup", "lun:1", vaults[night % 2].url);

        assert_int_equal(json_count_at(job, "bytes_written"), night < 2 ? SIZE : 2 * UNIT);
        assert_file_holds(vaults[night % 2].path, disk.model, SIZE);
    }
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, start, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(only_changes_are_copied_while_the_destination_is_the_last_backup),
        TEST(an_interrupted_backup_is_incomplete_until_the_next),
        TEST(a_backup_is_of_one_instant_and_outlives_a_crash),
        TEST(a_backup_whose_snapshot_is_lost_fails),
        TEST(verify_mends_what_no_record_shows),
        TEST(a_destination_that_another_job_has_written_is_copied_in_full),
        TEST(a_dry_run_says_what_would_be_copied),
        TEST(arrays_that_are_set_up_alike_are_two_destinations),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
