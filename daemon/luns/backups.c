#include "daemon/luns/backups.h"

#include "daemon/state/identity_json.h"

#include <string.h>
#include <time.h>

static bool is_named(const json_t *entry, const char *destination)
{
    char name[LOCATOR_PATH_SIZE];

    return json_exact_at(entry, "destination", name, sizeof(name)) &&
           strcmp(name, destination) == 0;
}

/* Stock arrays share their designators, so it takes the name or the mark to agree as well. Two that
 * were set up alike even share the target's name. */
static bool is_on_disk(const json_t *entry, const struct device *destination)
{
    const struct identity *found = &destination->info.identity;
    struct identity known;

    if (!identity_from_json(json_object_get(entry, "identity"), &known))
        return false;
    if (destination->info.is_file) /* whose block size follows its size */
        known.block_len = found->block_len;
    return identity_recognise(&known, found).answer == DISKS_SAME &&
           (strcmp(known.subsystem, found->subsystem) == 0 ||
            is_named(entry, destination->info.name));
}

json_t *backup_on_disk(const struct snapshot_table *table, const struct device *destination)
{
    for (size_t i = json_array_size(table->backups); i-- > 0;) {
        if (is_on_disk(json_array_get(table->backups, i), destination))
            return json_array_get(table->backups, i);
    }
    return NULL;
}

json_t *backup_named(const struct snapshot_table *table, const char *destination)
{
    for (size_t i = json_array_size(table->backups); i-- > 0;) {
        if (is_named(json_array_get(table->backups, i), destination))
            return json_array_get(table->backups, i);
    }
    return NULL;
}

bool backup_begin(struct snapshot_table *table, unsigned lun, const char *name,
                  const struct device *destination, bool keeps_base)
{
    const json_t *old = backup_on_disk(table, destination), *named = backup_named(table, name);
    const json_t *timed = old ? old : named;
    /* clang-format off */
    json_t *entry = json_pack("{si so so ss sb so sO*}",
        "lun", (int)lun,
        "destination", json_exact(name),
        "identity", identity_to_json(&destination->info.identity),
        "base", keeps_base ? json_text_at(old, "base") : "",
        "incomplete", true,
        "finished", json_count(json_count_at(timed, "lun") == lun ? json_count_at(timed, "finished") : 0),
        "last_written", keeps_base ? json_object_get(old, "last_written") : NULL);
    /* clang-format on */
    size_t of_lun = 1;

    if (json_array_append_new(table->backups, entry) < 0)
        return false;
    /* The entries are in the order of their last use. */
    for (size_t i = json_array_size(table->backups) - 1; i-- > 0;) {
        const json_t *other = json_array_get(table->backups, i);

        if (other == old || other == named ||
            (json_count_at(other, "lun") == lun && ++of_lun > BACKUPS_MAX_FOR_LUN))
            json_array_remove(table->backups, i);
    }
    return true;
}

bool backup_end(const struct snapshot *snapshot, const struct device *destination,
                json_t *last_written)
{
    json_t *news = json_pack("{ss sb sI so}", "base", snapshot->id, "incomplete", false, "finished",
                             (json_int_t)time(NULL), "last_written", last_written);

    json_t *entry = backup_on_disk(snapshot->tracker->table, destination);

    json_object_del(entry, "spoilt");
    return json_object_update_new(entry, news) == 0;
}

void backup_spoil(struct snapshot_table *table, const struct device *destination, const char *why)
{
    json_t *entry = backup_on_disk(table, destination);

    if (!entry)
        return;
    json_object_del(entry, "base");
    json_object_set_new(entry, "spoilt", json_string(why));
    snapshot_table_save(table, NULL);
}

bool backup_has_base(const struct snapshot_table *table, const struct snapshot *snapshot)
{
    for (size_t i = 0; i < json_array_size(table->backups); i++) {
        if (strcmp(json_text_at(json_array_get(table->backups, i), "base"), snapshot->id) == 0)
            return true;
    }
    return false;
}
