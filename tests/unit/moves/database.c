/* Tasks are committed in order, each some time before its owner hears of it. */
#include "daemon/state/stored_sets.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/moves/machine.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct transaction {
    TAILQ_ENTRY(transaction) link;
    enum {
        SAVE_SET,
        DROP_SET,
        SAVE_DISK,
        SAVE_PLACEMENT,
        OTHER
    } kind;
    struct stored_set set;
    struct lun_record record;
    void (*commit)(void *context);
    bool failed;
    state_saved_fn *saved;
    void *context;
};

static TAILQ_HEAD(, transaction) tasks = TAILQ_HEAD_INITIALIZER(tasks);
static struct timer next_step, marker_change;
static unsigned doubts;

static void commit(struct timer *timer);

struct stored_set *database_find_set(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(machine.sets); i++) {
        if (strcmp(machine.sets[i].name, name) == 0)
            return &machine.sets[i];
    }
    return NULL;
}

const struct stored_set *machine_log(int64_t job)
{
    char name[32];

    text_format(name, sizeof(name), INTENT_LOG_PREFIX "move %" PRId64, job);
    return machine.has_marker ? database_find_set(name) : NULL;
}

static void begin_next(void)
{
    if (!TAILQ_EMPTY(&tasks) && !timer_armed(&next_step))
        timer_start(machine.services.loop, &next_step,
                    machine.database_delay_ms + dice_up_to(&machine.rig.world.dice, 4), commit);
}

static void answer(struct timer *timer)
{
    struct transaction *task = TAILQ_FIRST(&tasks);

    (void)timer;
    TAILQ_REMOVE(&tasks, task, link);
    if (task->saved)
        task->saved(task->context, task->failed ? &(struct errmsg){ "the disk is full" } : NULL);
    lun_record_done(&task->record);
    free(task);
    begin_next();
}

void database_store_set(const struct stored_set *set)
{
    struct stored_set *row = database_find_set(set->name);

    row = row ? row : database_find_set("");
    assert_non_null(row);
    *row = *set;
}

static void apply(struct transaction *task)
{
    struct stored_set *set = database_find_set(task->set.name);
    struct lun_record old = machine.record;

    if (task->kind == SAVE_SET) {
        database_store_set(&task->set);
    } else if (task->kind == OTHER) {
        task->commit(task->context);
    } else if (task->kind == DROP_SET && set) {
        set->name[0] = '\0';
    } else if (task->kind == SAVE_DISK) {
        machine.record.disk = task->record.disk;
        task->record.disk = old.disk;
    } else if (task->kind == SAVE_PLACEMENT) {
        machine.record = task->record;
        task->record = old;
    }
}

static void commit(struct timer *timer)
{
    struct transaction *task = TAILQ_FIRST(&tasks);

    task->failed = machine.is_off || machine.database_fails;
    timer_start(machine.services.loop, timer, dice_up_to(&machine.rig.world.dice, 2), answer);
    if (!task->failed)
        apply(task);
    if (!task->failed && machine.changed)
        machine.changed();
}

static int submit(struct transaction model)
{
    struct transaction *task = malloc(sizeof(*task));

    assert_non_null(task);
    *task = model;
    TAILQ_INSERT_TAIL(&tasks, task, link);
    begin_next();
    return 0;
}

void database_submit(void (*on_commit)(void *context), state_saved_fn *saved, void *context)
{
    submit((struct transaction){
        .kind = OTHER, .commit = on_commit, .saved = saved, .context = context });
}

struct stored_set stored_set_of(const char *name, const struct extent_set *set)
{
    struct stored_set stored;

    text_copy(stored.name, sizeof(stored.name), name);
    for (size_t i = 0; i < LUN_SECTORS; i++)
        stored.holds[i] = extent_set_covers(set, i * SECTOR_BYTES, SECTOR_BYTES);
    return stored;
}

static void change_marker(struct timer *timer)
{
    (void)timer;
    machine.has_marker = doubts == 0;
    if (machine.changed)
        machine.changed();
}

static void review_marker(void)
{
    if (!machine.is_off)
        timer_start(machine.services.loop, &marker_change, 3, change_marker);
}

void database_crash(void)
{
    timer_stop(&marker_change);
    doubts = 0;
    for (size_t i = 0; !machine.has_marker && i < COUNT_OF(machine.sets); i++) {
        if (strncmp(machine.sets[i].name, INTENT_LOG_PREFIX, strlen(INTENT_LOG_PREFIX)) == 0)
            machine.sets[i].name[0] = '\0';
    }
}

static char *copy(const char *text)
{
    return text ? strdup(text) : NULL;
}

struct lun_record record_copy(const struct lun_record *record)
{
    return (struct lun_record){ .disk = copy(record->disk),
                                .moved_to = copy(record->moved_to),
                                .geometry = copy(record->geometry),
                                .move = copy(record->move),
                                .other_disk = copy(record->other_disk) };
}

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
__typeof__(state_save_set) __wrap_state_save_set;
__typeof__(state_load_set) __wrap_state_load_set;
__typeof__(state_drop_set) __wrap_state_drop_set;
__typeof__(state_save_disk) __wrap_state_save_disk;
__typeof__(state_save_placements) __wrap_state_save_placements;
__typeof__(state_use_intent_logs) __wrap_state_use_intent_logs, __wrap_state_begin_log_doubt,
    __wrap_state_end_log_doubt;
__typeof__(state_log_doubt_is_noted) __wrap_state_log_doubt_is_noted;

int __wrap_state_save_set(struct state *state, const char *name, struct extent_set *set,
                          state_saved_fn *saved, void *context)
{
    struct transaction task = { .kind = SAVE_SET, .saved = saved, .context = context };

    (void)state;
    task.set = stored_set_of(name, set);
    return submit(task);
}

int __wrap_state_load_set(struct state *state, const char *name, struct extent_set *set)
{
    const struct stored_set *stored = database_find_set(name);

    (void)state;
    for (size_t i = 0; stored && i < LUN_SECTORS; i++) {
        if (stored->holds[i])
            extent_set_add(set, i * SECTOR_BYTES, SECTOR_BYTES);
    }
    return stored ? 0 : -ENOENT;
}

void __wrap_state_drop_set(struct state *state, const char *name)
{
    struct transaction task = { .kind = DROP_SET };

    (void)state;
    text_copy(task.set.name, sizeof(task.set.name), name);
    submit(task);
}

int __wrap_state_save_disk(struct state *state, const uint8_t *naa, const char *text,
                           state_saved_fn *saved, void *context)
{
    (void)state;
    (void)naa;
    return submit((struct transaction){
        .kind = SAVE_DISK, .record.disk = copy(text), .saved = saved, .context = context });
}

int __wrap_state_save_placements(struct state *state, const struct lun_record *records,
                                 size_t count, state_saved_fn *saved, void *context)
{
    (void)state;
    assert_int_equal(count, 1);
    return submit((struct transaction){ .kind = SAVE_PLACEMENT,
                                        .record = record_copy(records),
                                        .saved = saved,
                                        .context = context });
}

void __wrap_state_use_intent_logs(struct state *state)
{
    (void)state;
    review_marker();
}

void __wrap_state_begin_log_doubt(struct state *state)
{
    (void)state;
    doubts += !machine.is_off;
    review_marker();
}

void __wrap_state_end_log_doubt(struct state *state)
{
    (void)state;
    doubts -= !machine.is_off;
    review_marker();
}

bool __wrap_state_log_doubt_is_noted(const struct state *state)
{
    (void)state;
    return !machine.has_marker;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
