/* Taking, listing, releasing and deleting snapshots, and listing changes and backups. Names and
 * devices are percent-encoded; see json_exact(). */
#include "daemon/luns/backups.h"
#include "daemon/service/control/request.h"

#include <stdlib.h>

#define EXTENTS_IN_PAGE 2000

/* Merging large records would hold up the hosts, so those are only added up. */
static uint64_t count_changed_bytes(const struct snapshot *snapshot, struct extent_set *scratch,
                                    const char **doubt)
{
    uint64_t end = DEVICE_MAX_BYTES, size = snapshot->tracker->size_bytes, sum = 0;
    size_t extents = 0;
    for (const struct snapshot *each = snapshot; each; each = TAILQ_NEXT(each, link)) {
        sum += extent_set_bytes(each->changes);
        extents += extent_set_count(each->changes);
    }
    bool merges = extents <= EXTENTS_IN_PAGE;
    *doubt = snapshot_changes_part(snapshot, NULL, 0, &end, merges ? SIZE_MAX : 0, scratch);
    return merges || *doubt ? extent_set_bytes(scratch) : min_u64(sum, size);
}

static json_t *describe(const struct snapshot *snapshot)
{
    struct extent_set *scratch = extent_set_new(EXTENTS_IN_PAGE);
    if (!scratch)
        return NULL;
    const char *doubt;
    uint64_t changed_bytes = count_changed_bytes(snapshot, scratch, &doubt);
    extent_set_free(scratch);
    /* clang-format off */
    return json_pack("{so si ss so so so so so so}",
        "name", json_shown(snapshot->name),
        "lun", (int)snapshot->tracker->number,
        "state", snapshot_state_name(snapshot->state),
        "created_unix_s", json_count((uint64_t)snapshot->created_unix_s),
        "stored_bytes", json_count(snapshot->stored ? extent_set_bytes(snapshot->stored) : 0),
        "changed_bytes", json_count(changed_bytes),
        "lost_because", json_shown(snapshot->loss[0] ? snapshot->loss : NULL),
        "all_changed_because", json_shown(doubt),
        "job", snapshot->job ? json_integer(snapshot->job) : json_null());
    /* clang-format on */
}

void handle_snapshots(struct request *request)
{
    uint64_t skip = json_count_at(request->json, "skip");
    json_t *list = json_array();
    SNAPSHOT_TABLE_FOREACH (snapshot, request->services->snapshots) {
        if (snapshot->pending || (skip > 0 && skip-- > 0))
            continue;
        list = json_appended(list, describe(snapshot));
        if (json_array_size(list) == REQUEST_PAGE_ENTRIES)
            break;
    }
    request_reply(request, list);
}

static bool read_name(struct request *request, const char *key, char name[SNAPSHOT_NAME_SIZE])
{
    struct errmsg errmsg;
    char *text = json_exact_text(json_object_get(request->json, key));
    bool valid = snapshot_name_check(text ? text : "", &errmsg) == 0;
    if (valid)
        text_copy(name, SNAPSHOT_NAME_SIZE, text);
    else
        request_fail(request, errmsg.text, NULL);
    free(text);
    return valid;
}

static struct lun *read_lun(const struct request *request, const json_t *value,
                            struct locator *locator, struct errmsg *errmsg)
{
    char *text = json_exact_text(value);
    int error = locator_parse(text ? text : "", locator, errmsg);
    if (error == 0 && locator->kind != LOCATE_LUN)
        error = errmsg_set(errmsg, -1, "%s is not an exported LUN, lun:N", text);
    free(text);
    return error < 0 ? NULL : snapshot_table_lun(request->services->snapshots, locator, errmsg);
}

static void created(void *context, int error, const struct errmsg *errmsg)
{
    struct request *request = context;
    const json_t *names = json_object_get(request->json, "luns");
    char name[SNAPSHOT_NAME_SIZE];
    if (request_ends_early(request, error < 0 ? errmsg : NULL) || !read_name(request, "name", name))
        return;
    json_t *list = json_array();
    for (size_t i = 0; i < json_array_size(names); i++) {
        struct locator locator;
        const struct lun *lun = read_lun(request, json_array_get(names, i), &locator, NULL);
        const struct snapshot *snapshot =
            tracker_find(tracker_of(request->services->snapshots, lun), name);
        if (snapshot)
            list = json_appended(list, describe(snapshot));
    }
    request_reply(request, list);
}

void handle_snapshot_create(struct request *request)
{
    const json_t *names = json_object_get(request->json, "luns");
    size_t count = json_array_size(names);
    struct lun *luns[SNAPSHOT_MAX_LUNS];
    struct errmsg errmsg;
    char name[SNAPSHOT_NAME_SIZE];
    if (!read_name(request, "name", name))
        return;
    request->awaited = true;
    int error = count == 0 || count > SNAPSHOT_MAX_LUNS
                    ? errmsg_set(&errmsg, -1, "a snapshot is of 1 to %d LUNs", SNAPSHOT_MAX_LUNS)
                    : 0;
    for (size_t i = 0; error == 0 && i < count; i++) {
        struct locator locator;
        luns[i] = read_lun(request, json_array_get(names, i), &locator, &errmsg);
        if (!luns[i])
            error = -1;
        else if (locator.snapshot[0])
            error = errmsg_set(&errmsg, -1, "there is no snapshot of a snapshot");
    }
    if (error < 0 || snapshot_create(request->services->snapshots, name, luns, count, 0, created,
                                     request, &errmsg) < 0)
        request_fail(request, errmsg.text, NULL);
}

static void saved(struct snapshots_waiter *waiter, const struct errmsg *failure)
{
    struct request *request = CONTAINER_OF(waiter, struct request, snapshots_waiter);
    if (failure)
        request_refuse(request, "it is done, but cannot be saved yet: %s", failure->text);
    else
        request_reply(request, json_incref(request->gathered));
}

void handle_snapshot_end(struct request *request)
{
    struct snapshot_table *table = request->services->snapshots;
    struct tracker *tracker;
    char name[SNAPSHOT_NAME_SIZE];
    if (!read_name(request, "name", name))
        return;
    json_auto_t *luns = json_array();
    TAILQ_FOREACH (tracker, &table->trackers, link) {
        struct snapshot *snapshot = tracker_find(tracker, name);
        if (snapshot && !snapshot->pending) {
            (request_is(request, "snapshot delete") ? snapshot_delete : snapshot_release)(snapshot);
            luns = json_appended(luns, json_integer(tracker->number));
        }
    }
    request->gathered = json_pack("{so sO}", "name", json_shown(name), "luns", luns);
    request->snapshots_waiter.saved = saved;
    request->awaited = true;
    if (json_array_size(luns) > 0)
        snapshot_table_save(table, &request->snapshots_waiter);
    else
        request_refuse(request, "there is no snapshot \"%s\"", name);
}

static json_t *list_changes(const struct snapshot *old, const struct snapshot *new, uint64_t from)
{
    struct extent_set *set = extent_set_new(EXTENTS_IN_PAGE * SNAPSHOTS_MAX_FOR_LUN);
    uint64_t end = DEVICE_MAX_BYTES;
    if (!set)
        return NULL;
    const char *doubt = snapshot_changes_part(old, new, from, &end, EXTENTS_IN_PAGE, set);
    json_t *extents = json_array();
    EXTENT_SET_FOREACH (extent, set) {
        if (json_array_size(extents) == EXTENTS_IN_PAGE) {
            end = extent.at_bytes;
            break;
        }
        extents = json_appended(
            extents, json_pack("[oo]", json_count(extent.at_bytes), json_count(extent.len_bytes)));
    }
    extent_set_free(set);
    return json_pack("{ss+ so so so so}", "ids", old->id, new ? new->id : "", "extents", extents,
                     "end", json_count(end), "bytes", json_count(old->tracker->size_bytes), "doubt",
                     json_shown(doubt));
}

void handle_changes(struct request *request)
{
    const struct snapshot_table *table = request->services->snapshots;
    char since[SNAPSHOT_NAME_SIZE];
    struct locator locator;
    struct errmsg errmsg;
    if (!read_name(request, "since", since))
        return;
    struct lun *lun =
        read_lun(request, json_object_get(request->json, "device"), &locator, &errmsg);
    const struct snapshot *old = lun ? snapshot_named(table, lun, since, &errmsg) : NULL;
    const struct snapshot *new =
        old &&locator.snapshot[0] ? snapshot_named(table, lun, locator.snapshot, &errmsg) : NULL;
    if (!old || (locator.snapshot[0] && !new))
        request_fail(request, errmsg.text, NULL);
    else if (new && !snapshot_precedes(old, new))
        request_refuse(request, "the snapshot \"%s\" was taken after \"%s\"", old->name, new->name);
    else if (!new && !lun_is_ready(lun)) /* it may come back resized */
        request_refuse(request, "lun:%u is not ready: %s", lun->config->number,
                       lun->not_ready.text);
    else
        request_reply(request, list_changes(old, new,
                                            min_u64(json_count_at(request->json, "from"),
                                                    old->tracker->size_bytes)));
}

/* Answers with the LUN that "destination" is a backup of, or null if it may hold something else. */
void handle_backup_of(struct request *request)
{
    char *name = json_exact_text(json_object_get(request->json, "destination"));
    const json_t *entry = name ? backup_named(request->services->snapshots, name) : NULL;
    free(name);
    if (json_text_at(entry, "spoilt")[0])
        entry = NULL;
    request_reply(request, json_pack("{sO?}", "lun", json_object_get(entry, "lun")));
}
