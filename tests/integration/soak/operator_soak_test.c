/* Random actions of an operator, under one invariant: exit 0 without a warning means that the
 * destination equals the source, and nothing outside a job's range ever changes.
 *
 * Each round is one slow copy between two of six disks, with up to three actions in its way. Some
 * are salvages, which must leave out exactly the bad blocks. Then `compare` must list exactly the
 * blocks that differ. */
#include "tests/integration/jobs/helpers.h"
#include "tests/lib/fakes/dice.h"

#include <inttypes.h>
#include <sched.h>
#include <stdio.h>
#include <sys/mount.h>

#define DISK_BYTES (2 * MIB)
#define DISKS 6
#define USUAL_ACTIONS 40
#define FAILING_DISK 4
#define HARMLESS_ACTIONS 5 /* the first in actions[], which change no disk */

/* Of the failing disk, when it is read through NBD. They lie in the range of every round. */
static const uint64_t bad_blocks[] = { 600, 601, 1023, 1024, 2040 };

struct soak_disk {
    const char *path, *url; /* @url is NULL for a file */
    uint16_t lun;           /* 0 if it is not exported */
    uint8_t *model;         /* what it must hold outside the range of a job that writes it */
};

struct operator_round {
    struct soak_disk *from, *to;
    uint64_t from_at, to_at, len;
    const char *id;
    bool has_bad_blocks;
    bool written_after_end; /* a host's write may have come too late for the job to know */
};

static struct dice dice;
static struct soak_disk disks[DISKS];
static struct xcopyd *daemon_;
static const char *state_folder, *small_folder, *failing_url;
static uint64_t seed, actions_done;
static unsigned clean, salvaged, warned, failed, compared;

static uint32_t any_seed(void)
{
    return (uint32_t)dice_up_to(&dice, 1000000) + 1;
}

static const char *mount_small(const char *name, const char *options)
{
    const char *folder = scratch_subdir(name);
    assert_int_equal(mount("none", folder, "tmpfs", 0, options), 0);
    return folder;
}

/* Data with runs of zeros, which a file keeps as holes. */
static void refill(struct soak_disk *disk)
{
    uint32_t pattern = any_seed();
    assert_int_equal(truncate(disk->path, 0) | truncate(disk->path, DISK_BYTES), 0);
    for (uint64_t at = 0; at < DISK_BYTES; at += 128 * KIB)
        if (!dice_one_in(&dice, 3))
            pattern_write(disk->path, at, 128 * KIB, pattern);
    image_read(disk->path, 0, disk->model, DISK_BYTES);
}

static const char *name_of(const struct soak_disk *disk)
{
    if (disk->lun && dice_one_in(&dice, 2))
        return scratch_text("lun:%u", disk->lun);
    return disk->url ? disk->url : disk->path;
}

static bool is_in_state(const struct operator_round *round, const char *state)
{
    return job_says(daemon_, round->id, "state", state);
}

/* Each of these commands may be refused, as the job may have ended by itself. */
static bool pause_job(const struct operator_round *round)
{
    XCOPYCTL(daemon_, "pause", round->id);
    return is_in_state(round, "paused");
}

static void resume_job(struct operator_round *round)
{
    XCOPYCTL(daemon_, "resume", round->id);
}

static void pause_and_resume(struct operator_round *round)
{
    pause_job(round);
    resume_job(round);
}

static void cancel_job(struct operator_round *round)
{
    XCOPYCTL(daemon_, "cancel", round->id);
}

static void restart_daemon(struct operator_round *round)
{
    (void)round;
    xcopyd_restart(daemon_);
}

static void kill_daemon(struct operator_round *round)
{
    xcopyd_kill(daemon_);
    restart_daemon(round);
}

static const char *fill_up(const char *folder)
{
    const char *filler = scratch_text("%s/filler", folder);
    child_run(ARGV("dd", "if=/dev/zero", scratch_text("of=%s", filler), "bs=4K"));
    return filler;
}

static void fill_state_file_system(struct operator_round *round)
{
    /* An empty write-ahead log has to grow with the next commit. */
    restart_daemon(round);
    const char *filler = fill_up(state_folder);
    usleep((unsigned)dice_up_to(&dice, 300000));
    if (dice_one_in(&dice, 2))
        cancel_job(round);
    unlink(filler);
    if (dice_one_in(&dice, 2))
        kill_daemon(round);
}

static void fill_destination_file_system(struct operator_round *round)
{
    const char *filler = fill_up(small_folder);
    usleep(100000);
    unlink(filler);
    resume_job(round);
}

static void wipe_destination(struct operator_round *round)
{
    if (pause_job(round)) {
        pattern_write(round->to->path, round->to_at, round->len,
                      dice_one_in(&dice, 2) ? 0 : any_seed());
        image_read(round->to->path, round->to_at, round->to->model + round->to_at, round->len);
    }
    resume_job(round);
}

/* As if another disk with the same name and designators stood there. */
static void change_source(struct operator_round *round)
{
    if (pause_job(round))
        refill(round->from);
    resume_job(round);
}

static void swap_file(struct operator_round *round)
{
    struct soak_disk *disk = dice_one_in(&dice, 2) ? round->from : round->to;
    /* nbdkit would keep the old file open. */
    if (!disk->url && !disk->lun && disk != &disks[FAILING_DISK] && pause_job(round)) {
        unlink(disk->path);
        pattern_create(disk->path, DISK_BYTES, 0);
        refill(disk);
    }
    resume_job(round);
}

static void write_as_host(struct operator_round *round)
{
    bool to_source = round->from->lun && (!round->to->lun || dice_one_in(&dice, 2));
    struct soak_disk *disk = to_source ? round->from : round->to;
    uint64_t at = (to_source ? round->from_at : round->to_at) +
                  round_down(dice_up_to(&dice, round->len / 4), BLOCK);
    if (!disk->lun)
        return;
    if (dice_one_in(&dice, 3))
        pause_job(round);
    struct initiator *host = host_login(daemon_, NULL);
    pattern_fill(disk->model + at, BLOCK, any_seed(), 0);
    assert_scsi_good(RUN(host, disk->lun, WRITE_16(at / BLOCK, 1), OUT(disk->model + at, BLOCK)));
    initiator_logout(host);
    round->written_after_end |= is_in_state(round, "done");
    if (dice_one_in(&dice, 3))
        kill_daemon(round);
    resume_job(round);
}

static const struct {
    const char *name;
    void (*act)(struct operator_round *);
} actions[] = {
    { "pause and resume", pause_and_resume },
    { "cancel", cancel_job },
    { "restart", restart_daemon },
    { "kill -9", kill_daemon },
    { "a full state file system", fill_state_file_system },
    { "a full destination file system", fill_destination_file_system },
    { "a wiped destination", wipe_destination },
    { "a changed source", change_source },
    { "a swapped file", swap_file },
    { "a host's write", write_as_host },
    { "a host's write", write_as_host },
};

#define RANGE_OPTIONS(round)                                           \
    scratch_text("--source-offset=%" PRIu64, (round)->from_at),        \
        scratch_text("--destination-offset=%" PRIu64, (round)->to_at), \
        scratch_text("--length=%" PRIu64, (round)->len)

static struct operator_round start_round(void)
{
    const char *map = scratch_path("%" PRIu64 ".map", actions_done);
    bool has_bad_blocks = dice_one_in(&dice, 4);
    uint64_t first = has_bad_blocks ? FAILING_DISK : dice_up_to(&dice, DISKS - 1);
    struct operator_round round = {
        .from = &disks[first],
        .to = &disks[(first + 1 + dice_up_to(&dice, DISKS - 2)) % DISKS],
        .from_at = dice_up_to(&dice, 3) * 100 * KIB,
        .to_at = dice_up_to(&dice, 3) * 100 * KIB,
        .len = MIB + dice_up_to(&dice, 1000) * BLOCK,
        .has_bad_blocks = has_bad_blocks,
    };
    refill(round.from);
    refill(round.to);
    round.id = DETACH(daemon_, "copy", has_bad_blocks ? failing_url : name_of(round.from),
                      name_of(round.to), "--rate=2M", RANGE_OPTIONS(&round),
                      has_bad_blocks || dice_one_in(&dice, 6) ? scratch_text("--salvage=%s", map)
                                                              : "--detach",
                      dice_one_in(&dice, 3) ? "--verify" : "--detach",
                      dice_one_in(&dice, 4) ? "--changes" : "--detach");
    return round;
}

static bool is_bad(const struct operator_round *round, uint64_t offset)
{
    for (size_t i = 0; round->has_bad_blocks && i < COUNT_OF(bad_blocks); i++)
        if (bad_blocks[i] * BLOCK == round->from_at + offset)
            return true;
    return false;
}

/* A salvage has one warning by right, which lists the bad blocks. */
static bool is_trusted(const struct operator_round *round, struct output output)
{
    const char *warning = strstr(output.err, "warning");
    assert_int_not_equal(output.status, round->has_bad_blocks ? 0 : 3);
    if (output.status != 3)
        return output.status == 0 && !warning;
    assert_contains(output.err, "5 unreadable blocks of 512 bytes: 600-601 (byte 307200), "
                                "1023-1024 (byte 523776), 2040 (byte 1044480);");
    return !strstr(warning + 1, "warning");
}

static void judge(struct operator_round *round)
{
    static uint8_t found[DISK_BYTES];
    XCOPYCTL(daemon_, "resume", round->id, "--rate=1G");
    struct output output = XCOPYCTL(daemon_, "wait", round->id);
    bool trusted = is_trusted(round, output), done = output.status == 0 || output.status == 3;
    clean += trusted;
    salvaged += trusted && round->has_bad_blocks;
    warned += done && !trusted;
    failed += !done;
    /* A failed job must also be one that can be cancelled, or is over already. */
    if (!done)
        cancel_job(round);

    uint8_t *range = round->to->model + round->to_at;
    for (uint64_t at = 0; at < round->len; at += BLOCK)
        if (!is_bad(round, at))
            memcpy(range + at, round->from->model + round->from_at + at, BLOCK);
    if (!trusted || round->written_after_end)
        image_read(round->to->path, round->to_at, range, round->len);
    for (size_t i = 0; i < DISKS; i++) {
        image_read(disks[i].path, 0, found, DISK_BYTES);
        if (memcmp(found, disks[i].model, DISK_BYTES) != 0)
            fixture_fail("after action %" PRIu64 " of XCOPYD_SEED=%" PRIu64
                         ", %s is wrong:\n%s%s%s",
                         actions_done, seed, disks[i].path, output.out, output.err,
                         XCOPYCTL(daemon_, "jobs", round->id).out);
    }
}

/* The extents in which the two models differ, as `compare --json` lists them. */
static json_t *differences(const struct operator_round *round)
{
    const uint8_t *from = round->from->model + round->from_at,
                  *to = round->to->model + round->to_at;
    json_t *extents = json_array();
    for (uint64_t at = 0; at < round->len; at += BLOCK) {
        uint64_t start = at;
        while (at < round->len && memcmp(from + at, to + at, BLOCK) != 0)
            at += BLOCK;
        if (at > start)
            json_array_append_new(extents,
                                  json_pack("{so so}", "offset", json_count(round->from_at + start),
                                            "length", json_count(at - start)));
    }
    return extents;
}

static void compare_range(struct operator_round *round)
{
    for (uint64_t left = dice_up_to(&dice, 2); left > 0; left--)
        pattern_write(round->to->path, round->to_at + dice_up_to(&dice, 2000) * BLOCK,
                      (1 + dice_up_to(&dice, 8)) * BLOCK, any_seed());
    image_read(round->to->path, 0, round->to->model, DISK_BYTES);
    bool is_disturbed = dice_one_in(&dice, 3);
    round->id = DETACH(daemon_, "compare", name_of(round->from), name_of(round->to),
                       RANGE_OPTIONS(round), is_disturbed ? "--rate=2M" : "--detach",
                       dice_one_in(&dice, 2) ? "--full" : "--detach");
    if (is_disturbed) {
        size_t pick = dice_up_to(&dice, HARMLESS_ACTIONS - 1);
        usleep((unsigned)dice_up_to(&dice, 150000));
        print_message("compare %s: %s\n", round->id, actions[pick].name);
        actions[pick].act(round);
        XCOPYCTL(daemon_, "resume", round->id, "--rate=1G");
    }
    struct output output = XCOPYCTL(daemon_, "wait", round->id, "--json");
    if (is_disturbed && output.status > 1) {
        cancel_job(round);
        return;
    }
    json_t *expected = differences(round), *result = parse_json(output.out);
    bool equal = json_array_size(expected) == 0;
    if (output.status != !equal || json_flag_at(result, "equal") != equal ||
        !json_equal(expected, json_object_get(result, "extents")))
        fixture_fail("after action %" PRIu64 " of XCOPYD_SEED=%" PRIu64
                     ", compare exits with %d, and does not list %s:\n%s%s",
                     actions_done, seed, output.status, json_dumps(expected, 0), output.out,
                     output.err);
    json_decref(expected);
    compared++;
}

/* With no map of holes, so that a bad block is read wherever it lies. */
static const char *serve_with_bad_blocks(const char *path)
{
    const char *map = "0 +\n";
    uint64_t good = 0;
    for (size_t i = 0; i <= COUNT_OF(bad_blocks); i++) {
        uint64_t bad = i < COUNT_OF(bad_blocks) ? bad_blocks[i] * BLOCK : DISK_BYTES;
        if (bad > good)
            map = scratch_text("%s0x%" PRIx64 " 0x%" PRIx64 " +\n", map, good, bad - good);
        good = bad + BLOCK;
    }
    return nbdkit_start(ARGV("--filter=noextents", "--filter=ddrescue", "file", path,
                             scratch_text("ddrescue-mapfile=%s", scratch_file("faults.map", map))))
        ->url;
}

static void start_world(void)
{
    struct tgt *arrays[] = { tgt_start(&(struct tgt_options){ .same_ids = true }),
                             tgt_start(&(struct tgt_options){ .same_ids = true }) };
    state_folder = mount_small("state", "size=8m");
    small_folder = mount_small("small", "size=3m");
    for (size_t i = 0; i < DISKS; i++) {
        struct tgt_lun lun = { .path = new_image(DISK_BYTES, 0) };
        if (i < 3)
            lun = tgt_add_disk(arrays[i % 2],
                               (struct tgt_disk){ .size_bytes = DISK_BYTES, .thin = i > 0 });
        if (i == DISKS - 1)
            pattern_create(lun.path = scratch_text("%s/disk.img", small_folder), DISK_BYTES, 0);
        disks[i] = (struct soak_disk){ lun.path, lun.url, i >= 1 && i <= 3 ? (uint16_t)i : 0,
                                       scratch_alloc(DISK_BYTES) };
        refill(&disks[i]);
    }
    failing_url = serve_with_bad_blocks(disks[FAILING_DISK].path);
    daemon_ = xcopyd_start("[daemon]\nstate = %s/state.db\n" LOOPBACK_ARRAY
                           "[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n",
                           state_folder, disks[1].url, disks[2].url, disks[3].path);
}

static void a_jobs_word_is_true(void **state)
{
    (void)state;
    uint64_t count = env_number("XCOPYD_SOAK_FAULTS", USUAL_ACTIONS);
    seed = env_number("XCOPYD_SEED", 1);
    dice = (struct dice){ seed };
    /* The small file systems then go with this process, however it ends. */
    assert_int_equal(unshare(CLONE_NEWNS), 0);
    assert_int_equal(mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL), 0);
    start_world();
    while (actions_done < count) {
        struct operator_round round = start_round();
        for (uint64_t left = 1 + dice_up_to(&dice, 2); left > 0; left--, actions_done++) {
            size_t pick = actions_done < COUNT_OF(actions)
                              ? actions_done
                              : dice_up_to(&dice, COUNT_OF(actions) - 1);
            usleep((unsigned)dice_up_to(&dice, 150000));
            print_message("job %s: %s\n", round.id, actions[pick].name);
            actions[pick].act(&round);
        }
        judge(&round);
        compare_range(&round);
    }
    xcopyd_stop(daemon_);
    print_message("%" PRIu64 " actions; %u jobs ended cleanly (%u around bad blocks), %u warned, "
                  "%u failed or were cancelled; %u comparisons\n",
                  actions_done, clean, salvaged, warned, failed, compared);
    assert_true(count < USUAL_ACTIONS || (clean > 0 && compared > 0));
}

static int unmount_all(void **state)
{
    (void)state;
    return umount2(state_folder, MNT_DETACH) | umount2(small_folder, MNT_DETACH);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test_teardown(a_jobs_word_is_true,
                                                                  unmount_all) };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
