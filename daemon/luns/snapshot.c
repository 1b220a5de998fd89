#include "daemon/luns/snapshot.h"

#include "daemon/luns/snapshot_device.h"

#include <errno.h>
#include <openssl/rand.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

const char *snapshot_state_name(enum snapshot_state state)
{
    static const char *const names[] = {
        [SNAPSHOT_FROZEN] = "frozen", [SNAPSHOT_RELEASED] = "released", [SNAPSHOT_LOST] = "lost"
    };

    return names[state];
}

bool snapshot_new_id(char id[SNAPSHOT_ID_SIZE])
{
    uint8_t bytes[SNAPSHOT_ID_SIZE / 2];

    return RAND_bytes(bytes, sizeof(bytes)) == 1 &&
           text_hex(id, SNAPSHOT_ID_SIZE, bytes, sizeof(bytes));
}

static void free_data(struct snapshot *snapshot, bool removes_files)
{
    snapshot_device_end(snapshot->device);
    snapshot_store_close(snapshot->store, removes_files);
    extent_set_free(snapshot->kept);
    extent_set_free(snapshot->stored);
    snapshot->device = NULL;
    snapshot->store = NULL;
    snapshot->kept = snapshot->stored = NULL;
}

void snapshot_free(struct snapshot *snapshot, bool removes_files)
{
    if (!snapshot)
        return;
    free_data(snapshot, removes_files);
    extent_set_free(snapshot->changes);
    free(snapshot->folder);
    free(snapshot);
}

struct snapshot *snapshot_new(const char *id, const char *name, const char *folder)
{
    struct snapshot *snapshot = malloc(sizeof(*snapshot));

    if (!snapshot)
        return NULL;
    *snapshot = (struct snapshot){ .changes = extent_set_new(CHANGE_RECORD_MAX_EXTENTS),
                                   .folder = folder ? strdup(folder) : NULL,
                                   .kept = extent_set_new(EXTENT_SET_EXACT),
                                   .stored = extent_set_new(EXTENT_SET_EXACT) };
    text_copy(snapshot->id, sizeof(snapshot->id), id);
    text_copy(snapshot->name, sizeof(snapshot->name), name);
    if (snapshot->changes && snapshot->kept && snapshot->stored && (!folder || snapshot->folder))
        return snapshot;
    snapshot_free(snapshot, false);
    return NULL;
}

/* Daemons may share a folder, so the names tell whose database a file belongs to. */
struct errmsg snapshot_file_prefix(const struct snapshot_table *table)
{
    struct errmsg prefix;

    errmsg_set(&prefix, 0, "xcopyd-%04x-", state_isid_qualifier(table->services->state));
    return prefix;
}

bool snapshot_default_folder(const struct snapshot_table *table, char out[LOCATOR_PATH_SIZE])
{
    return text_format(out, LOCATOR_PATH_SIZE, "%s-snapshots", table->services->config->state_path);
}

bool snapshot_add_store(struct snapshot_table *table, struct snapshot *snapshot,
                        uint64_t size_bytes)
{
    struct errmsg name = snapshot_file_prefix(table);
    char folder[LOCATOR_PATH_SIZE];

    text_append(name.text, sizeof(name.text), "%s", snapshot->id);
    if (snapshot_default_folder(table, folder))
        snapshot->store =
            snapshot_store_new(table->services->loop, snapshot->folder ? snapshot->folder : folder,
                               name.text, size_bytes, &table->busy);
    return snapshot->store != NULL;
}

static void thaw(struct snapshot *snapshot, enum snapshot_state state)
{
    snapshot->state = state;
    free_data(snapshot, true);
    write_watch_retry();
    tracker_tell_exports(snapshot->tracker);
    snapshot_table_save(snapshot->tracker->table, NULL);
}

void snapshot_release(struct snapshot *snapshot)
{
    snapshot->loss[0] = '\0';
    thaw(snapshot, SNAPSHOT_RELEASED);
}

void snapshot_lose(struct snapshot *snapshot, const char *format, ...)
{
    va_list arguments;

    if (snapshot->state != SNAPSHOT_FROZEN)
        return;
    va_start(arguments, format);
    (void)vsnprintf(snapshot->loss, sizeof(snapshot->loss), format, arguments);
    va_end(arguments);
    log_warning("the snapshot lun:%u@%s is lost: %s", snapshot->tracker->number, snapshot->name,
                snapshot->loss);
    thaw(snapshot, SNAPSHOT_LOST);
}

void snapshot_delete(struct snapshot *snapshot)
{
    struct snapshot *before = TAILQ_PREV(snapshot, snapshot_list, link);

    snapshot_release(snapshot);
    if (before)
        extent_set_add_all(before->changes, snapshot->changes);
    if (before && !before->doubt[0])
        text_copy(before->doubt, sizeof(before->doubt), snapshot->doubt);
    snapshot->tracker->unsaved = true;
    TAILQ_REMOVE(&snapshot->tracker->snapshots, snapshot, link);
    snapshot_free(snapshot, true);
}

int snapshot_open(struct snapshot *snapshot, struct device **out, struct errmsg *errmsg)
{
    struct lun *lun = snapshot->tracker->lun;
    unsigned number = snapshot->tracker->number;

    lun_check(lun);
    if (snapshot->state == SNAPSHOT_RELEASED)
        return errmsg_set(errmsg, -ENODEV, "the snapshot lun:%u@%s has been released", number,
                          snapshot->name);
    if (snapshot->state == SNAPSHOT_LOST)
        return errmsg_set(errmsg, -ENODEV, "the snapshot lun:%u@%s is lost: %s", number,
                          snapshot->name, snapshot->loss);
    if (!lun->device)
        return errmsg_set(errmsg, -EAGAIN, "lun:%u is not ready: %s", number, lun->not_ready.text);
    if (!snapshot->device)
        snapshot->device = snapshot_device_new(snapshot);
    if (!snapshot->device)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    *out = snapshot->device;
    return 0;
}

bool snapshot_precedes(const struct snapshot *old, const struct snapshot *new)
{
    return old->tracker == new->tracker && old->serial <= new->serial;
}

const char *snapshot_changes_part(const struct snapshot *old, const struct snapshot *new,
                                  uint64_t from_bytes, uint64_t *end_bytes, size_t most,
                                  struct extent_set *out)
{
    *end_bytes = min_u64(*end_bytes, old->tracker->size_bytes);
    for (const struct snapshot *each = old; each != new; each = TAILQ_NEXT(each, link)) {
        if (each->doubt[0]) {
            extent_set_add(out, from_bytes, *end_bytes - min_u64(from_bytes, *end_bytes));
            return each->doubt;
        }
    }
    for (const struct snapshot *each = old; each != new; each = TAILQ_NEXT(each, link)) {
        struct extent extent = extent_set_next(each->changes, from_bytes);

        for (size_t taken = 0; extent.len_bytes > 0 && extent.at_bytes < *end_bytes; taken++) {
            if (taken == most) {
                *end_bytes = extent.at_bytes;
                break;
            }
            extent_set_add(out, extent.at_bytes,
                           min_u64(extent.len_bytes, *end_bytes - extent.at_bytes));
            extent = extent_set_next(each->changes, extent_end(extent));
        }
    }
    extent_set_remove(out, *end_bytes, DEVICE_MAX_BYTES - *end_bytes);
    return NULL;
}

const char *snapshot_changes(const struct snapshot *old, const struct snapshot *new,
                             struct extent_set *out)
{
    uint64_t end_bytes = DEVICE_MAX_BYTES;

    return snapshot_changes_part(old, new, 0, &end_bytes, SIZE_MAX, out);
}
