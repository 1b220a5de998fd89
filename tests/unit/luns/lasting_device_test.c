/* The lasting device: forwarding, a change of stack under I/O, and writes that go round it. */
#include "daemon/luns/lasting_device.h"
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/device/update.h"

#include <string.h>

#define DISK_BYTES (256 * KIB)
#define BLOCKS (DISK_BYTES / 512)

enum {
    OLD,
    NEW,
    LOOKALIKE, /* of OLD, on another server */
    PARTITION, /* the second half of OLD */
    DISKS
};

static struct engine_rig rig;
static struct fake_device fakes[DISKS];
static struct device *lasting, *disks[DISKS];
static uint8_t bytes[3][DISK_BYTES], data[DISK_BYTES];
static unsigned completions;
static bool drained;

static struct {
    struct write_watch watch;
    struct write_notice last;
    unsigned starts, ends;
    bool delays;
} layer;

static void settle(void)
{
    while (loop_step(rig.world.loop))
        continue;
}

static void on_drained(void *flag)
{
    *(bool *)flag = true;
}

static void set_stack(struct device *device, struct device *stack)
{
    bool idle = false;

    device_suspend(device, on_drained, &idle);
    assert_true(loop_run_until(rig.world.loop, &idle));
    lasting_device_set_stack(device, stack, stack);
    device_resume(device);
}

static int open_disks(void **state)
{
    (void)state;
    engine_rig_init(&rig, 1);
    rig.world.jitter_ms = 5;
    for (size_t i = 0; i < PARTITION; i++) {
        pattern_fill(bytes[i], DISK_BYTES, (uint32_t)i + 1, 0);
        fake_disk_init(&fakes[i], &rig.world, scratch_text("disk %zu", i), bytes[i], DISK_BYTES,
                       512);
        fakes[i].copies = true;
    }
    fake_disk_init(&fakes[PARTITION], &rig.world, "part", bytes[OLD] + DISK_BYTES / 2,
                   DISK_BYTES / 2, 512);

    struct identity *old = &fakes[OLD].device.info.identity;
    struct identity *lookalike = &fakes[LOOKALIKE].device.info.identity;
    struct identity *part = &fakes[PARTITION].device.info.identity;

    old->designators[old->designator_count++] = designator_naa((uint8_t[8]){ 0x30 }, 8);
    lookalike->designators[lookalike->designator_count++] = old->designators[0];
    text_copy(part->subsystem, sizeof(part->subsystem), old->subsystem);
    text_copy(part->base.key, sizeof(part->base.key), old->key);
    part->base.at_bytes = DISK_BYTES / 2;
    part->base.size_bytes = DISK_BYTES;
    for (size_t i = 0; i < DISKS; i++)
        disks[i] = fake_device_open(&fakes[i]);
    lasting = lasting_device_new(rig.world.loop);
    set_stack(lasting, disks[OLD]);
    pattern_fill(data, DISK_BYTES, 9, 0);
    memset(&layer, 0, sizeof(layer));
    completions = 0;
    drained = false;
    return 0;
}

static int close_disks(void **state)
{
    (void)state;
    write_watch_stop(&layer.watch);
    device_unref(lasting);
    for (size_t i = 0; i < DISKS; i++)
        fake_device_close(&fakes[i]);
    engine_rig_done(&rig);
    return 0;
}

static void on_done(struct io *io)
{
    (void)io;
    completions++;
}

static struct io *submit(struct device *device, enum io_op op, uint64_t lba, uint64_t blocks)
{
    struct io *io = scratch_alloc(sizeof(*io));

    *io = (struct io){ .op = op, .lba = lba, .blocks = blocks, .data = data, .done = on_done };
    device_submit(device, io);
    return io;
}

static struct io *run(struct device *device, enum io_op op, uint64_t lba, uint64_t blocks)
{
    struct io *io = submit(device, op, lba, blocks);

    settle();
    assert_null(io->device);
    return io;
}

static bool on_writing(struct write_watch *watch, const struct write_notice *write)
{
    (void)watch;
    layer.last = *write;
    ++*(write->ended ? &layer.ends : &layer.starts);
    return !layer.delays;
}

static void a_request_is_split_once_and_its_failure_comes_through(void **state)
{
    (void)state;
    disks[OLD]->info.max_transfer_blocks = 7;
    set_stack(lasting, disks[OLD]);
    fakes[OLD].bad_lba = 33;

    const struct io *io = run(lasting, IO_READ, 10, 100);

    assert_int_equal(rig.world.started, 4);
    assert_pattern(data, 23 * 512, 1, 10 * 512);
    assert_string_equal(
        io_describe(lasting, io).text,
        "disk 0: reading at block 33: medium error: unrecovered read error (03/11/00)");
}

static void cancelling_reaches_the_disk(void **state)
{
    (void)state;
    fakes[OLD].hangs = true;

    struct io *io = submit(lasting, IO_WRITE, 0, 1);

    settle();
    assert_int_equal(completions, 0);
    device_cancel(io);
    settle();
    assert_int_equal(completions, 1);
    assert_int_equal(io->fault, FAULT_CANCELLED);
}

static void the_array_copies_to_it_and_from_it(void **state)
{
    (void)state;
    struct io in = { .op = IO_COPY, .blocks = 2, .source = { disks[NEW], 4 }, .done = on_done };
    struct io out = { .op = IO_COPY, .blocks = 1, .source = { lasting, 8 }, .done = on_done };

    assert_int_equal(device_copy_limit(lasting, disks[NEW]), 700);
    assert_int_equal(device_copy_limit(disks[NEW], lasting), 700);
    device_watch(lasting, &layer.watch, on_writing);
    device_submit(lasting, &in);
    device_submit(disks[NEW], &out);
    settle();
    assert_int_equal(rig.world.started_by_op[IO_COPY], 2);
    assert_pattern(bytes[OLD], 1024, 2, 4 * 512);
    assert_pattern(bytes[NEW], 512, 1, 8 * 512);
    assert_true(layer.starts == 1 && layer.ends == 1 && layer.last.len_bytes == 1024);
}

static void requests_wait_for_the_next_stack(void **state)
{
    (void)state;
    const struct io *before = submit(lasting, IO_WRITE, 0, 1);

    device_suspend(lasting, on_drained, &drained);

    const struct io *after = submit(lasting, IO_WRITE, 1, 1);
    const struct io *flush = submit(lasting, IO_FLUSH, 0, 0);
    struct io *cancelled = submit(lasting, IO_WRITE, 2, 1);

    assert_true(loop_run_until(rig.world.loop, &drained));
    assert_null(before->device);
    device_cancel(cancelled);
    settle();
    assert_int_equal(cancelled->fault, FAULT_CANCELLED);
    assert_int_equal(rig.world.started, 1);
    lasting_device_set_stack(lasting, disks[NEW], disks[NEW]);
    device_resume(lasting);
    settle();
    assert_true(completions == 4 && after->fault == FAULT_NONE && flush->fault == FAULT_NONE);
    assert_pattern(bytes[OLD], 512, 9, 0);
    assert_pattern(bytes[OLD] + 512, 1024, 1, 512);
    assert_pattern(bytes[NEW] + 512, 512, 9, 0);
    assert_pattern(bytes[NEW] + 1024, 512, 2, 1024);
    assert_int_equal(lasting->interruptions, 0);
    assert_int_equal(device_compare(lasting, disks[NEW]).answer, DISKS_SAME);
}

static void faults_of_the_stack_show_and_pass_with_it(void **state)
{
    (void)state;
    disks[OLD]->interruptions += 2;
    disks[OLD]->stale = true;
    assert_int_equal(run(lasting, IO_FLUSH, 0, 0)->fault, FAULT_STALE);
    assert_true(lasting->stale && lasting->interruptions == 2);
    lasting_device_drop_stack(lasting);
    assert_int_equal(run(lasting, IO_READ, 0, 1)->fault, FAULT_UNREACHABLE);
    disks[NEW]->interruptions = 7;
    set_stack(lasting, disks[NEW]);
    assert_int_equal(run(lasting, IO_READ, 0, 1)->fault, FAULT_NONE);
    assert_true(!lasting->stale && !lasting->unreachable && lasting->interruptions == 3);
}

static uint8_t *increment(struct update *update)
{
    update->old[0]++;
    return update->old;
}

static void on_updated(struct update *update)
{
    completions += update->io.fault == FAULT_NONE;
}

/* As a move does: the data is carried over while nothing runs. */
static void range_locks_hold_across_changes_of_stack(void **state)
{
    (void)state;
    static struct update updates[200];
    size_t current = OLD, changes = 0;

    bytes[OLD][0] = 0;
    for (size_t i = 0; i < COUNT_OF(updates); i++) {
        updates[i] = (struct update){
            .blocks = 1, .old = data + i * 512, .change = increment, .done = on_updated
        };
        update_start(lasting, &updates[i]);
    }
    for (; completions < COUNT_OF(updates); changes++) {
        for (uint64_t steps = dice_up_to(&rig.world.dice, 9); steps > 0; steps--)
            loop_step(rig.world.loop);
        drained = false;
        device_suspend(lasting, on_drained, &drained);
        assert_true(loop_run_until(rig.world.loop, &drained));
        assert_int_equal(rig.world.in_flight, 0);
        bytes[!current][0] = bytes[current][0];
        current = !current;
        lasting_device_set_stack(lasting, disks[current], disks[current]);
        device_resume(lasting);
    }
    assert_int_equal(bytes[current][0], 200);
    assert_true(changes > 50);
}

static void on_locked(struct range_lock *lock)
{
    (void)lock;
}

static void a_range_lock_shuts_out_the_disks_other_paths(void **state)
{
    (void)state;
    struct range_lock lock = { 0 };

    set_stack(lasting, disks[NEW]);
    device_lock_range(lasting, &lock, 0, 1, on_locked);
    submit(disks[NEW], IO_WRITE, 0, 1);
    settle();
    assert_int_equal(completions, 0);
    range_unlock(&lock);
    settle();
    assert_int_equal(completions, 1);
}

static void a_layer_can_delay_a_write_by_a_name_that_may_be_its_disk(void **state)
{
    (void)state;
    run(disks[LOOKALIKE], IO_WRITE, 0, 1);
    device_watch(lasting, &layer.watch, on_writing);
    layer.delays = true;

    const struct io *io = submit(disks[LOOKALIKE], IO_WRITE, 4, 2);

    assert_int_equal(run(disks[NEW], IO_WRITE, 4, 2)->fault, FAULT_NONE);
    assert_int_equal(run(disks[LOOKALIKE], IO_READ, 9, 1)->fault, FAULT_NONE);
    assert_non_null(io->device);
    assert_pattern(bytes[LOOKALIKE] + 2048, 1024, 3, 2048);
    assert_true(layer.starts == 1 && layer.last.evidence == EVIDENCE_DESIGNATOR);
    assert_true(layer.last.at_bytes == 2048 && layer.last.len_bytes == 1024);
    layer.delays = false;
    write_watch_retry();
    settle();
    assert_true(!io->device && io->fault == FAULT_NONE && layer.ends == 1);

    device_note_different(lasting, disks[LOOKALIKE]);
    run(disks[LOOKALIKE], IO_WRITE, 0, 1);
    assert_int_equal(layer.ends, 1);
}

static void a_write_to_a_partition_is_heard_at_its_address_on_the_disk(void **state)
{
    (void)state;
    device_watch(lasting, &layer.watch, on_writing);
    run(disks[PARTITION], IO_ZERO, 1, 2);
    assert_true(layer.last.at_bytes == DISK_BYTES / 2 + 512 && layer.last.len_bytes == 1024);

    write_watch_stop(&layer.watch);
    device_watch(disks[PARTITION], &layer.watch, on_writing);
    run(lasting, IO_ZERO, 0, BLOCKS / 2);
    assert_int_equal(layer.ends, 1);
    run(lasting, IO_ZERO, BLOCKS / 2 - 1, 4);
    assert_true(layer.ends == 2 && layer.last.at_bytes == 0 && layer.last.len_bytes == 3 * 512);
}

static void only_a_watched_device_drains_the_writes_that_go_round_it(void **state)
{
    (void)state;
    fakes[LOOKALIKE].hangs = true;

    struct io *stuck = submit(disks[LOOKALIKE], IO_WRITE, 0, 1);

    set_stack(lasting, disks[OLD]);
    device_watch(lasting, &layer.watch, on_writing);
    device_suspend(lasting, on_drained, &drained);
    submit(disks[OLD], IO_WRITE, 1, 1);
    settle();
    assert_true(!drained && completions == 0 && layer.starts == 0);
    device_cancel(stuck);
    settle();
    assert_true(drained && completions == 1);
    device_resume(lasting);
    settle();
    assert_true(completions == 2 && layer.starts == 1);
}

static void two_luns_of_one_disk_drain_together(void **state)
{
    (void)state;
    struct device *second = lasting_device_new(rig.world.loop);
    struct write_watch watch = { 0 };
    bool second_drained = false;

    set_stack(second, disks[OLD]);
    device_watch(lasting, &layer.watch, on_writing);
    device_watch(second, &watch, on_writing);
    submit(second, IO_WRITE, 0, 1);
    device_suspend(lasting, on_drained, &drained);
    submit(second, IO_WRITE, 1, 1);
    submit(lasting, IO_WRITE, 2, 1);
    device_suspend(second, on_drained, &second_drained);
    settle();
    assert_true(drained && second_drained && completions == 1);
    device_resume(lasting);
    device_resume(second);
    settle();
    assert_true(completions == 3 && layer.ends == 6);
    write_watch_stop(&watch);
    device_unref(second);
}

#define WITH_DISKS(test) cmocka_unit_test_setup_teardown(test, open_disks, close_disks)

static const struct device_ops *fake_ops;
static bool saw_fua;

static void note_fua(struct device *device, struct io *io)
{
    saw_fua = io->fua;
    fake_ops->start(device, io);
}

static void ignore_end(struct io *io)
{
    assert_int_equal(io->fault, FAULT_NONE);
}

static void only_a_file_is_written_through(void **state)
{
    (void)state;
    struct device_ops spy = *(fake_ops = disks[OLD]->ops);
    spy.start = note_fua;
    disks[OLD]->ops = &spy;
    lasting_device_write_through(lasting);
    for (int is_file = 0; is_file < 2; is_file++) {
        struct io io = { .op = IO_WRITE, .blocks = 1, .data = data, .done = ignore_end };
        disks[OLD]->info.is_file = is_file;
        device_submit(lasting, &io);
        settle();
        assert_int_equal(saw_fua, is_file);
    }
    disks[OLD]->ops = fake_ops;
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_DISKS(a_request_is_split_once_and_its_failure_comes_through),
        WITH_DISKS(only_a_file_is_written_through),
        WITH_DISKS(cancelling_reaches_the_disk),
        WITH_DISKS(the_array_copies_to_it_and_from_it),
        WITH_DISKS(requests_wait_for_the_next_stack),
        WITH_DISKS(faults_of_the_stack_show_and_pass_with_it),
        WITH_DISKS(range_locks_hold_across_changes_of_stack),
        WITH_DISKS(a_range_lock_shuts_out_the_disks_other_paths),
        WITH_DISKS(a_layer_can_delay_a_write_by_a_name_that_may_be_its_disk),
        WITH_DISKS(a_write_to_a_partition_is_heard_at_its_address_on_the_disk),
        WITH_DISKS(only_a_watched_device_drains_the_writes_that_go_round_it),
        WITH_DISKS(two_luns_of_one_disk_drain_together),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
