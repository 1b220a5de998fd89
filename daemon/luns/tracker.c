#include "daemon/luns/copy_before_write.h"
#include "daemon/luns/lun_table.h"
#include "daemon/luns/recorded_disk.h"
#include "daemon/state/snapshot_rows.h"

#include <stdlib.h>
#include <string.h>

struct tracker *tracker_new(struct snapshot_table *table, const char *id)
{
    struct tracker *tracker = calloc(1, sizeof(*tracker));

    if (!tracker)
        return NULL;
    tracker->table = table;
    text_copy(tracker->id, sizeof(tracker->id), id);
    TAILQ_INIT(&tracker->snapshots);
    TAILQ_INIT(&tracker->preservations);
    TAILQ_INSERT_TAIL(&table->trackers, tracker, link);
    return tracker;
}

void tracker_doubt(struct tracker *tracker, const char *why)
{
    struct snapshot *newest = TAILQ_LAST(&tracker->snapshots, snapshot_list), *snapshot;

    if (!newest)
        return;
    log_warning("all of LUN %u counts as changed since its snapshots: %s", tracker->number, why);
    if (!newest->doubt[0])
        text_copy(newest->doubt, sizeof(newest->doubt), why);
    TAILQ_FOREACH (snapshot, &tracker->snapshots, link)
        snapshot_lose(snapshot, "%s", why);
    copy_before_write_stop(tracker);
    /* This is committed ahead of the LUN's own record of its disk. */
    if (tracker->log)
        intent_log_add_everything(tracker->log);
    snapshot_table_save(tracker->table, NULL);
}

void tracker_tell_exports(const struct tracker *tracker)
{
    struct lun *lun;

    LIST_FOREACH (lun, &tracker->table->services->luns->in_use, link) {
        if (lun_exports_snapshot(lun) &&
            lun->config->locator.lun == lun_from_number((uint16_t)tracker->number))
            lun_look_again(lun);
    }
}

/* A write that had started before a snapshot has also ended before it, so only starts matter. */
static bool note_write(struct tracker *tracker, const struct write_notice *write)
{
    const struct device *lasting = tracker->lun->lasting;
    struct snapshot *newest = TAILQ_LAST(&tracker->snapshots, snapshot_list);
    uint64_t start = round_down(write->at_bytes, SNAPSHOT_UNIT_BYTES);
    uint64_t end = min_u64(round_up(write->at_bytes + write->len_bytes, SNAPSHOT_UNIT_BYTES),
                           tracker->size_bytes);
    bool has_disk = lasting_device_stack(lasting) != NULL;

    if (write->ended || !newest || start >= end || (!has_disk && write->device == lasting))
        return true;

    struct extent range = { start, end - start };

    if (!extent_set_covers(newest->changes, range.at_bytes, range.len_bytes)) {
        extent_set_add(newest->changes, range.at_bytes, range.len_bytes);
        tracker->unsaved = true;
    }
    if (has_disk)
        return copy_before_write(tracker, range, write->device == lasting);
    lose_snapshots_lacking(tracker, range,
                           "a disk that may be the LUN's was written while that was not ready");
    return true;
}

static bool on_writing(struct write_watch *watch, const struct write_notice *write)
{
    return note_write(CONTAINER_OF(watch, struct tracker, watch), write);
}

/* The log watches the lasting device, which is no disk yet. */
static bool on_writing_recorded_disk(struct write_watch *watch, const struct write_notice *write)
{
    struct tracker *tracker = CONTAINER_OF(watch, struct tracker, recorded_watch);

    note_write(tracker, write);
    return write->ended || intent_log_add(tracker->log, write->at_bytes, write->len_bytes);
}

static void settle(void *context)
{
    struct tracker *tracker = context;

    tracker->must_settle = true;
    snapshot_table_save_records(tracker->table);
}

static struct device *on_stack(struct lun_layer *layer, struct device *beneath)
{
    struct tracker *tracker = CONTAINER_OF(layer, struct tracker, layer);

    if (!beneath)
        return NULL;
    write_watch_stop(&tracker->recorded_watch);
    if (tracker->disk_doubts != tracker->lun->disk_doubts)
        tracker_doubt(tracker, "the disk behind the LUN may be another one");
    else if (tracker->size_bytes > 0 && (device_bytes(beneath) != tracker->size_bytes ||
                                         beneath->info.block_len != tracker->block_len))
        tracker_doubt(tracker, "the LUN has been resized");
    tracker->disk_doubts = tracker->lun->disk_doubts;
    tracker->size_bytes = device_bytes(beneath);
    tracker->block_len = beneath->info.block_len;
    tracker_tell_exports(tracker);
    return beneath;
}

static void on_closed(struct lun_layer *layer)
{
    CONTAINER_OF(layer, struct tracker, layer)->lun_closed = true;
}

bool tracker_attach(struct tracker *tracker, struct lun *lun)
{
    char name[STORED_SET_NAME_SIZE];
    struct identity recorded;

    text_format(name, sizeof(name), SNAPSHOT_SET_PREFIX "%s", tracker->id);
    tracker->log = intent_log_new(lun->services->state, name, lun->lasting, settle, tracker);
    if (!tracker->log)
        return false;
    tracker->lun = lun_ref(lun);
    tracker->lun_closed = false;
    tracker->disk_doubts = lun->disk_doubts;
    tracker->origin = lun->record.origin;
    tracker->number = lun->config->number;
    memcpy(tracker->naa, lun->record.naa, NAA6_LEN);
    if (lun->disk->blocks > 0) {
        tracker->size_bytes = device_bytes(lun->lasting);
        tracker->block_len = lun->disk->block_len;
    }
    tracker->layer = (struct lun_layer){ .stack = on_stack, .closed = on_closed };
    lun_add_layer(lun, &tracker->layer);
    device_watch(lun->lasting, &tracker->watch, on_writing);
    return lun->disk->blocks > 0 || !recorded_disk_identity(lun->record.disk, &recorded) ||
           identity_watch(lun->services->loop, &recorded, &tracker->recorded_watch,
                          on_writing_recorded_disk);
}

void tracker_detach(struct tracker *tracker, bool drops_log)
{
    if (!tracker->lun)
        return;
    copy_before_write_stop(tracker);
    write_watch_stop(&tracker->watch);
    write_watch_stop(&tracker->recorded_watch);
    intent_log_free(tracker->log, drops_log);
    if (!tracker->lun_closed)
        lun_remove_layer(tracker->lun, &tracker->layer);
    lun_unref(tracker->lun);
    tracker->log = NULL;
    tracker->lun = NULL;
    tracker->must_settle = tracker->settling = false;
}

void tracker_free(struct tracker *tracker, bool for_good)
{
    for (struct snapshot *snapshot; (snapshot = TAILQ_FIRST(&tracker->snapshots));) {
        TAILQ_REMOVE(&tracker->snapshots, snapshot, link);
        snapshot_free(snapshot, for_good);
    }
    tracker_detach(tracker, for_good);
    TAILQ_REMOVE(&tracker->table->trackers, tracker, link);
    free(tracker);
}

struct tracker *tracker_of(const struct snapshot_table *table, const struct lun *lun)
{
    struct tracker *tracker;

    TAILQ_FOREACH (tracker, &table->trackers, link) {
        if (lun && tracker->lun == lun)
            break;
    }
    return tracker;
}

struct snapshot *tracker_find(const struct tracker *tracker, const char *name)
{
    struct snapshot *snapshot = tracker ? TAILQ_FIRST(&tracker->snapshots) : NULL;

    while (snapshot && strcmp(snapshot->name, name) != 0)
        snapshot = TAILQ_NEXT(snapshot, link);
    return snapshot;
}
