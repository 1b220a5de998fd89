/* The write-intent log, on a real database. */
#include "daemon/luns/intent_log.h"
#include "daemon/luns/lasting_device.h"
#include "tests/lib/fakes/fake_device.h"
#include "tests/lib/fixtures/fixtures.h"

#include <sqlite3.h>
#include <unistd.h>

static struct fake_world world;
static struct fake_device disk;
static struct device *lasting;
static struct state *database;
static struct intent_log *intents;
static const char *path;
static bool asked_to_settle;
static uint8_t data[512];

static void settle(void *context)
{
    (void)context;
    asked_to_settle = true;
}

/* Nothing is saved on the way out, so this is also what a crash leaves. */
static bool restart(void)
{
    struct errmsg errmsg;

    intent_log_free(intents, false);
    state_close(database);
    assert_int_equal(state_open(world.loop, path, &database, &errmsg), 0);
    intents = intent_log_new(database, "test", lasting, settle, NULL);
    return intent_log_load(intents);
}

static void on_drained(struct suspension *suspension)
{
    lasting_device_set_stack(lasting, &disk.device, &disk.device);
    suspension_end(suspension);
}

static void on_done(struct io *io)
{
    assert_int_equal(io->fault, FAULT_NONE);
}

static struct io *begin_write(uint64_t at_bytes)
{
    struct io *io = scratch_alloc(sizeof(*io));

    *io = (struct io){
        .op = IO_WRITE, .lba = at_bytes / 512, .blocks = 1, .data = data, .done = on_done
    };
    device_submit(lasting, io);
    return io;
}

static void await(const struct io *io)
{
    while (io->device)
        assert_true(loop_step(world.loop) || !io->device);
}

static void begin_clearing(void)
{
    asked_to_settle = false;
    intent_log_clear(intents);
    assert_true(asked_to_settle);
}

static int set_up(void **state)
{
    struct suspension suspension = { 0 };

    (void)state;
    world = (struct fake_world){ .loop = loop_new() };
    path = scratch_text("%s/state.db", scratch_subdir("state"));
    fake_disk_init(&disk, &world, "disk", NULL, GIB, 512);
    fake_device_open(&disk);
    lasting = lasting_device_new(world.loop);
    lasting_device_suspend(lasting, &suspension, on_drained);
    while (suspension.device)
        loop_step(world.loop);
    assert_false(restart());
    assert_true(extent_set_covers(intent_log_extents(intents), 0, GIB));
    await(begin_write(0));
    begin_clearing();
    intent_log_settled(intents, NULL);
    assert_true(restart());
    assert_int_equal(extent_set_bytes(intent_log_extents(intents)), 0);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    intent_log_free(intents, true);
    state_close(database);
    intents = NULL;
    database = NULL;
    device_unref(lasting);
    fake_device_close(&disk);
    loop_free(world.loop);
    return 0;
}

static void only_the_first_write_to_a_region_waits(void **state)
{
    (void)state;
    const struct io *first = begin_write(101 * MIB);

    assert_int_equal(disk.in_flight, 0);
    await(first);

    const struct io *second = begin_write(103 * MIB);

    assert_int_equal(disk.in_flight, 1);
    await(second);
    assert_true(restart());
    assert_true(extent_set_covers(intent_log_extents(intents), 100 * MIB, 4 * MIB));
    assert_int_equal(extent_set_bytes(intent_log_extents(intents)), 4 * MIB);
}

static void clearing_spares_what_is_running_written_since_or_kept(void **state)
{
    (void)state;
    struct extent_set *keep = extent_set_new(10);

    for (uint64_t i = 1; i <= 4; i++)
        await(begin_write(i * 100 * MIB));

    const struct io *running = begin_write(100 * MIB);

    begin_clearing();
    await(running);
    await(begin_write(200 * MIB));
    extent_set_add(keep, 300 * MIB, 512);
    intent_log_settled(intents, keep);
    assert_true(restart());
    assert_true(extent_set_covers(intent_log_extents(intents), 100 * MIB, 4 * MIB));
    assert_true(extent_set_covers(intent_log_extents(intents), 200 * MIB, 4 * MIB));
    assert_true(extent_set_covers(intent_log_extents(intents), 300 * MIB, 512));
    assert_int_equal(extent_set_bytes(intent_log_extents(intents)), 8 * MIB + 512);
    extent_set_free(keep);
}

static sqlite3 *break_database(const char *sql)
{
    sqlite3 *other;

    assert_int_equal(sqlite3_open(path, &other), SQLITE_OK);
    assert_int_equal(sqlite3_exec(other, sql, NULL, NULL, NULL), SQLITE_OK);
    return other;
}

static bool marker_exists(void)
{
    return access(scratch_text("%s-logs", path), F_OK) == 0;
}

static void a_write_outlives_a_stalled_database_and_the_log_is_lost(void **state)
{
    (void)state;
    sqlite3 *other = break_database("BEGIN IMMEDIATE");

    await(begin_write(100 * MIB));
    assert_false(marker_exists());
    sqlite3_close(other);
    assert_false(restart());
    assert_true(extent_set_covers(intent_log_extents(intents), 0, GIB));
}

static void a_database_that_recovers_gets_all_that_it_missed(void **state)
{
    (void)state;
    sqlite3 *other = break_database("ALTER TABLE set_pages RENAME TO hidden");

    await(begin_write(100 * MIB));
    await(begin_write(200 * MIB));
    assert_false(marker_exists());
    sqlite3_close(other);
    sqlite3_close(break_database("ALTER TABLE hidden RENAME TO set_pages"));
    while (!marker_exists())
        loop_step(world.loop);
    assert_true(restart());
    assert_true(extent_set_covers(intent_log_extents(intents), 200 * MIB, 4 * MIB));
    assert_int_equal(extent_set_bytes(intent_log_extents(intents)), 8 * MIB);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(only_the_first_write_to_a_region_waits),
        TEST(clearing_spares_what_is_running_written_since_or_kept),
        TEST(a_write_outlives_a_stalled_database_and_the_log_is_lost),
        TEST(a_database_that_recovers_gets_all_that_it_missed),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
