#include "daemon/luns/snapshot_json.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

static struct errmsg set_name(const struct snapshot *snapshot, const char *suffix)
{
    struct errmsg name;

    errmsg_set(&name, 0, SNAPSHOT_SET_PREFIX "%s %s", snapshot->id, suffix);
    return name;
}

static json_t *snapshot_to_json(const struct snapshot *snapshot)
{
    /* clang-format off */
    return json_pack("{ss so ss sb sI sI so sb ss so}",
                     "id", snapshot->id,
                     "name", json_exact(snapshot->name),
                     "state", snapshot_state_name(snapshot->state),
                     "pending", snapshot->pending,
                     "created", (json_int_t)snapshot->created_unix_s,
                     "job", (json_int_t)snapshot->job,
                     "loss", json_shown(snapshot->loss),
                     "lost_in_crash", snapshot->lost_in_crash,
                     "doubt", snapshot->doubt,
                     "folder", snapshot->folder ? json_exact(snapshot->folder) : json_null());
    /* clang-format on */
}

static json_t *tracker_to_json(const struct tracker *tracker, json_t **ids)
{
    const struct snapshot *snapshot;
    json_t *snapshots = json_array();
    char naa[2 * NAA6_LEN + 1];

    *ids = json_appended(*ids, json_string(tracker->id));
    TAILQ_FOREACH (snapshot, &tracker->snapshots, link) {
        *ids = json_appended(*ids, json_string(snapshot->id));
        snapshots = json_appended(snapshots, snapshot_to_json(snapshot));
    }
    text_hex(naa, sizeof(naa), tracker->naa, NAA6_LEN);
    /* clang-format off */
    return json_pack("{ss ss sI si so so so}",
                     "id", tracker->id,
                     "naa", naa,
                     "origin", (json_int_t)tracker->origin,
                     "number", (int)tracker->number,
                     "bytes", json_count(tracker->size_bytes),
                     "block_size", json_count(tracker->block_len),
                     "snapshots", snapshots);
    /* clang-format on */
}

static void collect_sets(const struct snapshot_table *table, struct snapshot *snapshot,
                         struct snapshot_save *save)
{
    if (table->save_failed)
        extent_set_mark_unsaved(snapshot->changes);
    if (table->save_failed || snapshot->tracker->unsaved)
        snapshot_save_set(save, set_name(snapshot, "changes").text, snapshot->changes);
    if (!table->stopped || snapshot->state != SNAPSHOT_FROZEN)
        return;
    extent_set_mark_unsaved(snapshot->kept);
    extent_set_mark_unsaved(snapshot->stored);
    snapshot_save_set(save, set_name(snapshot, "kept").text, snapshot->kept);
    snapshot_save_set(save, set_name(snapshot, "stored").text, snapshot->stored);
}

void snapshot_table_collect(struct snapshot_table *table, struct snapshot_save *save)
{
    struct tracker *tracker;

    SNAPSHOT_TABLE_FOREACH (snapshot, table)
        collect_sets(table, snapshot, save);
    TAILQ_FOREACH (tracker, &table->trackers, link)
        tracker->unsaved = false;
    if (!table->changed && !table->save_failed)
        return;
    table->changed = false;

    json_t *trackers = json_array(), *ids = json_array();

    TAILQ_FOREACH (tracker, &table->trackers, link)
        trackers = json_appended(trackers, tracker_to_json(tracker, &ids));
    snapshot_save_document(save,
                           json_pack("{sb so sO}", "stopped", table->stopped, "luns", trackers,
                                     "backups", table->backups),
                           ids);
}

static bool load_set(const struct snapshot *snapshot, const char *suffix, struct extent_set *set)
{
    return state_load_set(snapshot->tracker->table->services->state,
                          set_name(snapshot, suffix).text, set) == 0;
}

static void restore_state(struct snapshot *snapshot, const json_t *json, bool stopped)
{
    const char *state = json_text_at(json, "state");

    if (!load_set(snapshot, "changes", snapshot->changes))
        text_copy(snapshot->doubt, sizeof(snapshot->doubt), "the change record is damaged");
    if (strcmp(state, "frozen") != 0) {
        snapshot_release(snapshot);
        snapshot->state = strcmp(state, "lost") == 0 ? SNAPSHOT_LOST : SNAPSHOT_RELEASED;
        snapshot->lost_in_crash = json_flag_at(json, "lost_in_crash");
        text_copy(snapshot->loss, sizeof(snapshot->loss), json_text_at(json, "loss"));
    } else if (!stopped) {
        snapshot->lost_in_crash = true;
        snapshot_lose(snapshot, "the daemon did not stop in an orderly way");
    } else if (!load_set(snapshot, "kept", snapshot->kept) ||
               !load_set(snapshot, "stored", snapshot->stored)) {
        snapshot_lose(snapshot, "its entry in the state database is damaged");
    }
}

static int restore_snapshot(struct tracker *tracker, const json_t *json, bool stopped)
{
    char name[SNAPSHOT_NAME_SIZE] = "", folder[LOCATOR_PATH_SIZE];
    bool has_folder = json_exact_at(json, "folder", folder, sizeof(folder));

    json_exact_at(json, "name", name, sizeof(name));

    struct snapshot *snapshot =
        snapshot_new(json_text_at(json, "id"), name, has_folder ? folder : NULL);

    if (!snapshot)
        return -ENOMEM;
    snapshot->tracker = tracker;
    snapshot->serial = ++tracker->table->serial;
    snapshot->pending = json_flag_at(json, "pending");
    snapshot->created_unix_s = (int64_t)json_count_at(json, "created");
    snapshot->job = (int64_t)json_count_at(json, "job");
    text_copy(snapshot->doubt, sizeof(snapshot->doubt), json_text_at(json, "doubt"));
    TAILQ_INSERT_TAIL(&tracker->snapshots, snapshot, link);
    restore_state(snapshot, json, stopped);
    return 0;
}

int snapshot_table_restore(struct snapshot_table *table, const json_t *document)
{
    size_t i, k;
    json_t *json, *entry;

    json_array_extend(table->backups, json_object_get(document, "backups"));
    json_array_foreach (json_object_get(document, "luns"), i, json) {
        struct tracker *tracker = tracker_new(table, json_text_at(json, "id"));

        if (!tracker)
            return -ENOMEM;
        text_parse_hex(json_text_at(json, "naa"), '\0', tracker->naa, NAA6_LEN);
        tracker->origin = (int64_t)json_count_at(json, "origin");
        tracker->number = (unsigned)json_count_at(json, "number");
        tracker->size_bytes =
            min_u64(json_count_at(json, "bytes"), SNAPSHOT_MAX_FILES * SNAPSHOT_FILE_BYTES);
        tracker->block_len = (uint32_t)json_count_at(json, "block_size");
        tracker->unsaved = true;
        json_array_foreach (json_object_get(json, "snapshots"), k, entry) {
            if (restore_snapshot(tracker, entry, json_flag_at(document, "stopped")) < 0)
                return -ENOMEM;
        }
    }
    return 0;
}
