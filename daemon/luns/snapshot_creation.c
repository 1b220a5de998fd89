/* The steps, each for all LUNs at once: create the stores, drain, freeze and resume, flush, save,
 * and show the snapshots. Hosts wait for the drain alone.
 *
 * The flush keeps a power loss from taking the disk back to before the snapshot, where no record
 * would show the difference. The first save lets a new write-intent log be cleared, so that the
 * second finds it committed. */
#include "daemon/luns/snapshot.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#define DRAIN_LIMIT_MS 2000

struct creation_part {
    struct creation *creation;
    struct lun *lun;
    uint64_t size_bytes;
    char id[SNAPSHOT_ID_SIZE];
    struct snapshot *snapshot; /* until it is frozen; then it is the tracker's */
    struct snapshot_store_io store_io;
    struct suspension suspension;
    bool drained;
    struct io flush;
};

struct creation {
    struct snapshot_table *table;
    char name[SNAPSHOT_NAME_SIZE];
    size_t count, awaited;
    struct timer deadline;
    struct snapshots_waiter waiter;
    int error;
    struct errmsg errmsg;
    snapshot_created_fn *done;
    void *context;
    struct creation_part parts[];
};

#define PARTS_FOREACH(part_, creation)                       \
    for (struct creation_part * (part_) = (creation)->parts; \
         (part_) < (creation)->parts + (creation)->count; (part_)++)

static int check_lun(const struct snapshot_table *table, struct lun *lun, const char *name,
                     struct errmsg *errmsg)
{
    const struct tracker *tracker = tracker_of(table, lun);
    const struct snapshot *snapshot;
    unsigned number = lun->config->number, count = 0;

    if (lun_exports_snapshot(lun))
        return errmsg_set(errmsg, -EINVAL, "lun:%u is a snapshot itself", number);
    lun_check(lun);
    if (!lun->device)
        return errmsg_set(errmsg, -EAGAIN, "lun:%u is not ready: %s", number, lun->not_ready.text);
    if (device_bytes(lun->device) > SNAPSHOT_MAX_FILES * SNAPSHOT_FILE_BYTES ||
        SNAPSHOT_UNIT_BYTES % lun->disk->block_len != 0)
        return errmsg_set(errmsg, -EFBIG,
                          "a snapshot needs a LUN of at most %s whose block size is a power of "
                          "two, which lun:%u is not",
                          text_size(SNAPSHOT_MAX_FILES * SNAPSHOT_FILE_BYTES).text, number);
    if (tracker_find(tracker, name))
        return errmsg_set(errmsg, -EEXIST,
                          "lun:%u already has a snapshot \"%s\"; delete it, or take another name",
                          number, name);
    for (snapshot = tracker ? TAILQ_FIRST(&tracker->snapshots) : NULL; snapshot; count++)
        snapshot = TAILQ_NEXT(snapshot, link);
    if (count >= SNAPSHOTS_MAX_FOR_LUN)
        return errmsg_set(errmsg, -EMLINK,
                          "lun:%u has %d snapshots, which is the most, released ones included; "
                          "delete one",
                          number, SNAPSHOTS_MAX_FOR_LUN);
    return 0;
}

static void creation_free(struct creation *creation)
{
    timer_stop(&creation->deadline);
    PARTS_FOREACH (part, creation) {
        suspension_end(&part->suspension);
        snapshot_free(part->snapshot, true);
        lun_unref(part->lun);
    }
    free(creation);
}

static void finish(struct creation *creation)
{
    struct snapshot_table *table = creation->table;

    PARTS_FOREACH (part, creation) {
        struct snapshot *snapshot = snapshot_with_id(table, part->id);

        if (snapshot && creation->error < 0)
            snapshot_delete(snapshot);
    }
    table->creations--;
    if (creation->error < 0)
        snapshot_table_save(table, NULL);
    creation->done(creation->context, creation->error, &creation->errmsg);
    creation_free(creation);
}

/* Returns whether the next step is to be taken now. If not, the creation may be gone. */
static bool step_ended(struct creation *creation)
{
    if (--creation->awaited > 0)
        return false;
    if (creation->error == 0)
        return true;
    finish(creation);
    return false;
}

static bool save_ended(struct creation *creation, const struct errmsg *errmsg)
{
    if (errmsg)
        creation->error =
            errmsg_set(&creation->errmsg, -EIO, "cannot save the snapshot: %s", errmsg->text);
    creation->awaited = 1;
    return step_ended(creation);
}

static void shown(struct snapshots_waiter *waiter, const struct errmsg *errmsg)
{
    struct creation *creation = CONTAINER_OF(waiter, struct creation, waiter);

    if (save_ended(creation, errmsg))
        finish(creation);
}

static void show(struct snapshots_waiter *waiter, const struct errmsg *errmsg)
{
    struct creation *creation = CONTAINER_OF(waiter, struct creation, waiter);

    if (!save_ended(creation, errmsg))
        return;
    PARTS_FOREACH (part, creation) {
        struct snapshot *snapshot = snapshot_with_id(creation->table, part->id);

        if (!snapshot || snapshot->state != SNAPSHOT_FROZEN) {
            creation->error = errmsg_set(
                &creation->errmsg, -EIO, "the snapshot of lun:%u was lost at once: %s",
                part->lun->config->number, snapshot ? snapshot->loss : "the LUN has been removed");
            continue;
        }
        snapshot->pending = false;
        tracker_tell_exports(snapshot->tracker);
    }
    waiter->saved = shown;
    snapshot_table_save(creation->table, waiter);
}

static void flushed(struct io *io)
{
    struct creation_part *part = CONTAINER_OF(io, struct creation_part, flush);
    struct creation *creation = part->creation;

    if (io->fault != FAULT_NONE) {
        creation->errmsg = io_describe(part->lun->lasting, io);
        creation->error = io->fault == FAULT_STATUS ? -EIO : -EAGAIN;
    }
    if (!step_ended(creation))
        return;
    creation->waiter.saved = show;
    snapshot_table_save(creation->table, &creation->waiter);
}

static void freeze(struct creation *creation)
{
    struct snapshot_table *table = creation->table;

    timer_stop(&creation->deadline);
    table->serial++;
    PARTS_FOREACH (part, creation) {
        struct tracker *tracker = tracker_of(table, part->lun);

        part->snapshot->tracker = tracker;
        part->snapshot->serial = table->serial;
        part->snapshot->created_unix_s = time(NULL);
        TAILQ_INSERT_TAIL(&tracker->snapshots, part->snapshot, link);
        part->snapshot = NULL;
        tracker->unsaved = table->changed = true;
        intent_log_clear(tracker->log);
        suspension_end(&part->suspension);
        part->flush = (struct io){ .op = IO_FLUSH, .done = flushed };
        creation->awaited++;
        device_submit(part->lun->lasting, &part->flush);
    }
}

/* The LUNs may have changed since the last step. */
static bool still_possible(struct creation *creation)
{
    PARTS_FOREACH (part, creation) {
        if (creation->error == 0)
            creation->error =
                check_lun(creation->table, part->lun, creation->name, &creation->errmsg);
        if (creation->error == 0 && device_bytes(part->lun->lasting) != part->size_bytes)
            creation->error = errmsg_set(&creation->errmsg, -EAGAIN, "lun:%u is being resized",
                                         part->lun->config->number);
    }
    if (creation->error == 0)
        return true;
    finish(creation);
    return false;
}

static void drained(struct suspension *suspension)
{
    struct creation_part *part = CONTAINER_OF(suspension, struct creation_part, suspension);
    struct creation *creation = part->creation;

    if (part->drained)
        return;
    part->drained = true;
    if (step_ended(creation) && still_possible(creation))
        freeze(creation);
}

static void drain_is_overdue(struct timer *timer)
{
    struct creation *creation = CONTAINER_OF(timer, struct creation, deadline);

    PARTS_FOREACH (part, creation) {
        if (!part->drained)
            creation->error =
                errmsg_set(&creation->errmsg, -EAGAIN,
                           "the requests to lun:%u have not ended within %d s; try again",
                           part->lun->config->number, DRAIN_LIMIT_MS / 1000);
    }
    finish(creation);
}

static bool has_tracker(struct snapshot_table *table, struct lun *lun)
{
    char id[SNAPSHOT_ID_SIZE];

    if (tracker_of(table, lun))
        return true;

    struct tracker *tracker = snapshot_new_id(id) ? tracker_new(table, id) : NULL;

    if (tracker && !tracker_attach(tracker, lun))
        tracker_free(tracker, true);
    return tracker_of(table, lun) != NULL;
}

/* The trackers come first: only a watched device also drains of the writes that go round it. */
static void drain(struct creation *creation)
{
    PARTS_FOREACH (part, creation) {
        if (!has_tracker(creation->table, part->lun)) {
            creation->error = errmsg_set(&creation->errmsg, -ENOMEM, "out of memory");
            finish(creation);
            return;
        }
    }
    creation->awaited = creation->count;
    PARTS_FOREACH (part, creation)
        lasting_device_suspend(part->lun->lasting, &part->suspension, drained);
    timer_start(creation->table->services->loop, &creation->deadline, DRAIN_LIMIT_MS,
                drain_is_overdue);
}

static void store_created(struct snapshot_store_io *io)
{
    struct creation_part *part = CONTAINER_OF(io, struct creation_part, store_io);
    struct creation *creation = part->creation;
    const char *folder = part->snapshot->folder;

    if (io->error < 0)
        creation->error = errmsg_set(&creation->errmsg, -EIO,
                                     "cannot create the snapshot's file %s%s: %s; see snapshot_dir "
                                     "in xcopyd.conf(5)",
                                     folder ? "in " : "beside the state database",
                                     folder ? folder : "", strerror(-io->error));
    if (step_ended(creation) && still_possible(creation))
        drain(creation);
}

static int add_part(struct creation *creation, struct lun *lun, int64_t job, struct errmsg *errmsg)
{
    struct snapshot_table *table = creation->table;
    int error = check_lun(table, lun, creation->name, errmsg);

    PARTS_FOREACH (other, creation) {
        if (other->lun == lun)
            return errmsg_set(errmsg, -EINVAL, "lun:%u is named twice", lun->config->number);
    }
    if (error < 0)
        return error;

    struct creation_part *part = &creation->parts[creation->count++];

    part->creation = creation;
    part->lun = lun_ref(lun);
    part->size_bytes = device_bytes(lun->lasting);
    if (snapshot_new_id(part->id))
        part->snapshot =
            snapshot_new(part->id, creation->name, table->services->config->snapshot_dir);
    if (!part->snapshot || !snapshot_add_store(table, part->snapshot, part->size_bytes))
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    part->snapshot->pending = true;
    part->snapshot->job = job;
    return 0;
}

int snapshot_create(struct snapshot_table *table, const char *name, struct lun *const *luns,
                    size_t count, int64_t job, snapshot_created_fn *done, void *context,
                    struct errmsg *errmsg)
{
    int error = snapshot_name_check(name, errmsg);
    struct creation *creation =
        error < 0 ? NULL : calloc(1, sizeof(*creation) + count * sizeof(creation->parts[0]));

    if (!creation)
        return error < 0 ? error : errmsg_set(errmsg, -ENOMEM, "out of memory");
    *creation =
        (struct creation){ .table = table, .awaited = count, .done = done, .context = context };
    text_copy(creation->name, sizeof(creation->name), name);
    for (size_t i = 0; error == 0 && i < count; i++)
        error = add_part(creation, luns[i], job, errmsg);
    if (error < 0) {
        creation_free(creation);
        return error;
    }
    table->creations++;
    PARTS_FOREACH (part, creation) {
        part->store_io =
            (struct snapshot_store_io){ .op = SNAPSHOT_STORE_CREATE, .done = store_created };
        snapshot_store_submit(part->snapshot->store, &part->store_io);
    }
    return 0;
}
