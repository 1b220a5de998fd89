/* Jobs across kill -9, restarts, outages and changed disks.
 *
 * They crawl, so that no machine is slow enough for one to end early; `resume --rate` lets them
 * finish. */
#include "tests/integration/jobs/helpers.h"
#include "transports/file/file.h"

#include <sqlite3.h>
#include <stdio.h>

#define SIZE (32 * MIB)
#define CRAWL "--rate", "256K"
#define SAMPLE_BYTES (64 * KIB)
#define SCRIBBLE_SEED 9

static struct tgt *alpha, *beta;
static struct xcopyd *daemon_;
static struct tgt_lun source;

static int set_up(void **state)
{
    (void)state;
    alpha = tgt_start(NULL);
    beta = tgt_start(&(struct tgt_options){ .same_ids = true });
    source = new_lun(alpha, SIZE, SOURCE_SEED);
    daemon_ = xcopyd_start("[daemon]\ndevice_timeout = 4\n" LOOPBACK_ARRAY);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    return 0;
}

static struct output hurry(const char *id)
{
    XCOPYCTL_OK(daemon_, "resume", id, "--rate", "100G");
    return XCOPYCTL(daemon_, "wait", id);
}

static uint64_t pause_beyond_the_sample(const char *id)
{
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") > 2 * SAMPLE_BYTES);
    const json_t *entry = XCOPYCTL_JSON(daemon_, "pause", id);
    assert_string_equal(json_text_at(entry, "state"), "paused");
    return json_count_at(entry, "bytes_done");
}

static void goes_on_from_its_checkpoint_after_kill_9(void **state)
{
    (void)state;
    struct tgt_lun to = new_lun(beta, SIZE, PREFILL_SEED);
    const char *id = "1";
    struct child *waiter =
        child_start(xcopyctl_argv(daemon_, ARGV("copy", source.url, to.url, CRAWL)));
    WAIT_UNTIL(has_arrived(to.path, 0));
    WAIT_UNTIL(job_count(daemon_, id, "bytes_checkpointed") > 2 * SAMPLE_BYTES);
    /* The checkpoint is saved just after it is shown, and the list is read after that. */
    uint64_t checkpoint = job_count(daemon_, id, "bytes_checkpointed");
    job_entry(daemon_, id);
    xcopyd_kill(daemon_);
    WAIT_UNTIL(strstr(read_text_file(waiter->err_path), "waiting for it to come back"));

    xcopyd_restart(daemon_);
    assert_true(job_count(daemon_, id, "bytes_done") >= checkpoint);
    uint64_t written = job_count(daemon_, id, "bytes_written");
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") > checkpoint + SAMPLE_BYTES);
    assert_int_equal(hurry(id).status, 0);
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
    assert_in_range(job_count(daemon_, id, "bytes_written") - written, 1, SIZE - checkpoint);
    assert_int_equal(child_wait(waiter).status, 0);
}

static void a_restart_keeps_jobs_running_or_paused(void **state)
{
    (void)state;
    const char *first = scratch_path("first");
    const char *second = new_image(SIZE, PREFILL_SEED);
    const char *running = DETACH(daemon_, "copy", source.url, first, CRAWL);
    const char *paused = DETACH(daemon_, "copy", source.url, second, CRAWL, "--verify");
    uint64_t stopped_at = pause_beyond_the_sample(paused);
    assert_image_pattern(second, 0, stopped_at, SOURCE_SEED, 0);
    const char *digest = child_run_ok(ARGV("cksum", second));
    uint64_t reached = job_count(daemon_, running, "bytes_done");

    xcopyd_restart(daemon_);
    assert_true(job_count(daemon_, running, "bytes_checkpointed") >= reached);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, second), 1, "which is paused");
    assert_int_equal(hurry(running).status, 0);
    assert_image_pattern(first, 0, SIZE, SOURCE_SEED, 0);
    assert_true(job_says(daemon_, paused, "state", "paused"));
    assert_int_equal(job_count(daemon_, paused, "bytes_done"), stopped_at);
    assert_string_equal(child_run_ok(ARGV("cksum", second)), digest);

    pattern_write(second, 7 * 512 + 100, 1024, SCRIBBLE_SEED);
    assert_fails(XCOPYCTL(daemon_, "resume", paused), 1,
                 scratch_text("first difference is in block 7 of %s", second));
    assert_contains(hurry(paused).out, "verified");
    assert_image_pattern(second, 0, SIZE, SOURCE_SEED, 0);
}

static void waits_out_an_array_outage(void **state)
{
    (void)state;
    struct tgt_lun to = new_lun(beta, SIZE, PREFILL_SEED);
    const char *id = DETACH(daemon_, "copy", source.url, to.url, CRAWL);
    WAIT_UNTIL(has_arrived(to.path, SAMPLE_BYTES));
    tgt_kill(beta);
    WAIT_UNTIL(job_says(daemon_, id, "phase", "waiting"));
    assert_true(job_says(daemon_, id, "state", "running"));
    assert_contains(json_text_at(job_entry(daemon_, id), "waiting_for"), beta->name);

    /* As if the array had lost all that it had not flushed. */
    uint64_t checkpoint = job_count(daemon_, id, "bytes_checkpointed");
    pattern_write(to.path, checkpoint, SIZE - checkpoint, PREFILL_SEED);
    tgt_restart(beta);
    WAIT_UNTIL(job_says(daemon_, id, "phase", "copying"));
    assert_int_equal(hurry(id).status, 0);
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
}

static void swap_backing(struct tgt_lun lun, const char *path)
{
    tgt_admin(beta, "--op delete --mode logicalunit --tid 1 --lun %u", lun.number);
    tgt_admin(beta, "--op new --mode logicalunit --tid 1 --lun %u -b %s", lun.number, path);
}

static void does_not_resume_onto_another_lun(void **state)
{
    (void)state;
    struct tgt_lun to = new_lun(beta, SIZE, PREFILL_SEED);
    const char *id = DETACH(daemon_, "copy", source.url, to.url, CRAWL);
    pause_beyond_the_sample(id);
    const char *stranger = new_image(SIZE, PREFILL_SEED);
    swap_backing(to, stranger);
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "not the same disk");
    assert_prefilled(stranger);
    assert_true(job_says(daemon_, id, "state", "failed"));

    swap_backing(to, to.path);
    assert_int_equal(hurry(id).status, 0);
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
}

static void does_not_resume_onto_another_file(void **state)
{
    (void)state;
    const char *to = new_image(SIZE, 0);
    const char *id = DETACH(daemon_, "copy", source.url, to, CRAWL);
    XCOPYCTL_OK(daemon_, "pause", id);
    assert_int_equal(unlink(to), 0);
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "not the same disk");
    assert_int_equal(access(to, F_OK), -1);
    pattern_create(to, SIZE, PREFILL_SEED);
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "another file or device is there now");
    assert_prefilled(to);
}

/* The source is too large for the job to end by itself. */
static const char *paused_beyond(uint64_t bytes, const char *from, const char *to)
{
    const char *id = DETACH(daemon_, "copy", from, to, "--rate=64M");
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") > bytes);
    XCOPYCTL_OK(daemon_, "pause", id);
    return id;
}

static void resume_finds_the_little_data_of_a_disk_of_zeros(void **state)
{
    (void)state;
    struct tgt_lun from = new_lun(alpha, 64 * GIB, 0);
    const char *to = scratch_path("mostly-zeros");
    pattern_write(from.path, 9 * MIB + 40 * KIB, 4096, SOURCE_SEED);
    const char *id = paused_beyond(24 * MIB, from.url, to);
    child_run_ok(ARGV("qemu-img", "create", "-f", "raw", to, "64G"));
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "at byte 9478144, no longer holds");
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "not the same disks");
    assert_image_pattern(to, 0, 32 * MIB, 0, 0);
}

static void resume_samples_all_of_what_was_copied(void **state)
{
    (void)state;
    struct tgt_lun from = new_lun(alpha, 64 * GIB, 0);
    const char *to = scratch_path("sampled");
    pattern_write(from.path, 0, 24 * MIB, SOURCE_SEED);
    const char *id = paused_beyond(24 * MIB, from.url, to);
    uint64_t done = job_count(daemon_, id, "bytes_done");
    pattern_write(to, done / 2, done / 128, SCRIBBLE_SEED);
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "was written since it was copied");
    XCOPYCTL_OK(daemon_, "resume", id);
    WAIT_UNTIL(job_count(daemon_, id, "bytes_done") >= done);
    XCOPYCTL_OK(daemon_, "pause", id);
    assert_images_equal(to, 0, from.path, 0, done);

    child_run_ok(ARGV("mke2fs", "-qF", "-E", "nodiscard", to, "1M"));
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "first difference is in block 0 of");
}

static void grow(struct tgt *tgt, struct tgt_lun lun)
{
    assert_int_equal(truncate(lun.path, 2 * SIZE), 0);
    tgt_admin(tgt, "--op delete --mode logicalunit --tid 1 --lun %u", lun.number);
    tgt_admin(tgt, "--op new --mode logicalunit --tid 1 --lun %u -b %s", lun.number, lun.path);
}

static void administering_the_array_costs_no_progress(void **state)
{
    (void)state;
    struct tgt_lun from = new_lun(beta, SIZE, SOURCE_SEED), to = new_lun(beta, SIZE, PREFILL_SEED);
    const char *id = DETACH(daemon_, "copy", from.url, to.url, CRAWL);
    uint64_t checkpoint = pause_beyond_the_sample(id);
    grow(beta, from);
    XCOPYCTL_OK(daemon_, "resume", id);
    assert_true(job_count(daemon_, id, "bytes_checkpointed") >= checkpoint);
    grow(beta, to);
    new_lun(beta, MIB, 0);
    WAIT_UNTIL(job_count(daemon_, id, "bytes_checkpointed") > checkpoint);
    assert_fails(hurry(id), 0, "has grown since the job began; what lies from byte 33554432 on");
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
    assert_image_pattern(to.path, SIZE, SIZE, 0, 0);
}

/* tgt announces no new capacity. One disk grows under the running job, and one while it is paused.
 */
static void exported_luns_that_grow_cost_no_progress(void **state)
{
    (void)state;
    struct tgt *tgt = tgt_start(&(struct tgt_options){ .same_ids = true });
    struct tgt_lun from = new_lun(tgt, SIZE, SOURCE_SEED), to = new_lun(tgt, SIZE, PREFILL_SEED);
    struct xcopyd *xcopyd = xcopyd_start("[daemon]\ndevice_timeout = 4\n" LOOPBACK_ARRAY
                                         "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n",
                                         from.url, to.url);
    const char *id = DETACH(xcopyd, "copy", "lun:1", "lun:2", CRAWL);
    WAIT_UNTIL(job_count(xcopyd, id, "bytes_checkpointed") > 2 * SAMPLE_BYTES);
    uint64_t checkpoint = job_count(xcopyd, id, "bytes_checkpointed");
    assert_int_equal(truncate(to.path, 2 * SIZE), 0);
    tgt_restart(tgt);
    xcopyd_wait_for_log(xcopyd, scratch_text("/%u, 64.0 MiB", to.number));
    uint64_t afterwards = job_count(xcopyd, id, "bytes_checkpointed");
    assert_true(afterwards >= checkpoint);
    WAIT_UNTIL(job_count(xcopyd, id, "bytes_checkpointed") > afterwards);

    checkpoint = json_count_at(XCOPYCTL_JSON(xcopyd, "pause", id), "bytes_done");
    grow(tgt, from);
    XCOPYCTL_OK(xcopyd, "resume", id);
    assert_true(job_count(xcopyd, id, "bytes_checkpointed") >= checkpoint);
    XCOPYCTL_OK(xcopyd, "resume", id, "--rate", "100G");
    assert_fails(XCOPYCTL(xcopyd, "wait", id), 0, "has grown since the job began");
    assert_image_pattern(to.path, 0, SIZE, SOURCE_SEED, 0);
    assert_image_pattern(to.path, SIZE, SIZE, 0, 0);
    xcopyd_stop(xcopyd);
}

static void tamper(const char *sql)
{
    sqlite3 *db;
    xcopyd_stop(daemon_);
    assert_int_equal(sqlite3_open(daemon_->state_path, &db), SQLITE_OK);
    assert_int_equal(sqlite3_exec(db, sql, NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(db);
    xcopyd_restart(daemon_);
}

/* The dump has a paused job of two files. Its marks are replaced by those of ours. */
static void a_job_of_format_1_goes_on(void **state)
{
    (void)state;
    const uint64_t flushed = 13107200;
    const char *paths[] = { scratch_path("source.img"), scratch_path("destination.img") };
    const char *old[] = { "44:9\\(.*\\)inode 9 born 1798125327.817047462",
                          "44:10\\(.*\\)inode 10 born 1798125328.153047472" };
    const char *script = scratch_text("s|/srv/xcopyd|%s|g", scratch_dir());
    pattern_create(paths[0], SIZE, SOURCE_SEED);
    pattern_create(paths[1], SIZE, PREFILL_SEED);
    pattern_write(paths[1], 0, flushed, SOURCE_SEED);
    for (size_t i = 0; i < COUNT_OF(paths); i++) {
        struct identity identity;
        assert_true(file_identify(paths[i], &identity));
        script =
            scratch_text("%s; s|file:%s|%s\\1%s|", script, old[i], identity.key, identity.mark);
    }
    const char *dump = child_run_ok(ARGV(
        "sed", script, scratch_text("%s/tests/unit/state/format-1.sql", getenv("XCOPYD_SOURCE"))));
    struct xcopyd *upgraded = xcopyd_new();
    sqlite3 *db;
    assert_int_equal(sqlite3_open(upgraded->state_path, &db), SQLITE_OK);
    assert_int_equal(sqlite3_exec(db, dump, NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(db);
    xcopyd_configure(upgraded, LOOPBACK_ARRAY);
    xcopyd_restart(upgraded);

    assert_int_equal(job_count(upgraded, "1", "bytes_written"), 4 * MIB);
    assert_true(job_says(upgraded, "4", "state", "paused"));
    assert_int_equal(job_count(upgraded, "4", "bytes_done"), flushed);
    XCOPYCTL_OK(upgraded, "resume", "4", CRAWL);
    xcopyd_restart(upgraded);
    XCOPYCTL_OK(upgraded, "resume", "4", "--rate=10G");
    XCOPYCTL_OK(upgraded, "wait", "4");
    assert_image_pattern(paths[1], 0, SIZE, SOURCE_SEED, 0);
    assert_int_equal(job_count(upgraded, "4", "bytes_written"), SIZE);
    xcopyd_stop(upgraded);
}

static void a_damaged_job_fails_alone(void **state)
{
    (void)state;
    const char *id = DETACH(daemon_, "copy", source.url, scratch_path("damaged"), CRAWL);
    tamper(scratch_text("UPDATE copies SET job = json_set(job, '$.flushed', 1 << 40) WHERE id = %s",
                        id));
    assert_fails(XCOPYCTL(daemon_, "wait", id), 1, "the saved job is damaged");
    assert_fails(XCOPYCTL(daemon_, "resume", id), 1, "the saved job is damaged");
}

static void what_cannot_be_saved_is_not_reported_as_success(void **state)
{
    (void)state;
    tamper("CREATE TRIGGER no_room BEFORE INSERT ON copies"
           " WHEN new.state IN ('done', 'paused') OR new.destination LIKE '%unsaved'"
           " BEGIN SELECT raise(ABORT, 'no room'); END");
    const char *unsaved = scratch_path("unsaved");
    pattern_create(unsaved, SIZE, PREFILL_SEED);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, unsaved), 1, "cannot save the job");
    assert_prefilled(unsaved);
    assert_fails(XCOPYCTL(daemon_, "copy", source.url, scratch_path("whole"), "--length=1M"), 1,
                 "all was copied, but that cannot be saved");
    const char *id = DETACH(daemon_, "copy", source.url, scratch_path("half"), CRAWL);
    assert_fails(XCOPYCTL(daemon_, "pause", id), 1, "has stopped, but that cannot be saved");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(goes_on_from_its_checkpoint_after_kill_9),
        cmocka_unit_test(a_restart_keeps_jobs_running_or_paused),
        cmocka_unit_test(waits_out_an_array_outage),
        cmocka_unit_test(does_not_resume_onto_another_lun),
        cmocka_unit_test(does_not_resume_onto_another_file),
        cmocka_unit_test(a_job_of_format_1_goes_on),
        cmocka_unit_test(resume_finds_the_little_data_of_a_disk_of_zeros),
        cmocka_unit_test(resume_samples_all_of_what_was_copied),
        cmocka_unit_test(administering_the_array_costs_no_progress),
        cmocka_unit_test(exported_luns_that_grow_cost_no_progress),
        cmocka_unit_test(a_damaged_job_fails_alone),
        cmocka_unit_test(what_cannot_be_saved_is_not_reported_as_success),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
