/* What others ask of moves. Nothing here changes one. */
#include "daemon/luns/move.h"

#include "daemon/luns/recorded_disk.h"

bool move_awaits_verification(const struct move *move)
{
    return move->settings.verify && !move->verified;
}

/* With the LUN's disk gone there is nothing to compare samples with. */
bool move_is_current(const struct move *move)
{
    const struct mirror *mirror = move->mirror;

    return mirror->secondary && !mirror->behind && !move_awaits_verification(move) &&
           (extent_set_count(move->samples) == 0 || !mirror->primary);
}

bool move_has_second_disk(const struct move *move)
{
    return move->mirror->secondary && !(move->mirror->on_probation && move->mirror->cause.text[0]);
}

uint64_t move_bytes_verified(const struct move *move)
{
    return move_bytes(move) - (move->verified ? 0 : extent_set_bytes(move->unverified));
}

const char *move_phase(const struct move *move)
{
    if (move->switched)
        return "switched";
    return move_is_current(move) ? "ready" : "copying";
}

const char *move_lag_cause(const struct move *move)
{
    const struct mirror *mirror = move->mirror;

    if (move_is_current(move))
        return NULL;
    if (!mirror->primary && !move->lun->device && move->lun->seen_not_ready)
        return move->lun->not_ready.text;
    if (mirror->secondary && move->unreadable_text.text[0])
        return move->unreadable_text.text;
    return mirror->cause.text[0] ? mirror->cause.text : NULL;
}

struct move *move_find(const struct lun_table *table, int64_t job)
{
    struct move *move = LIST_FIRST(&table->moves);

    while (move && (move->job != job || move->ended))
        move = LIST_NEXT(move, link);
    return move;
}

struct identity_match move_compare(const struct move *move, const struct device *device)
{
    if (lun_compare(move->lun, device).answer == DISKS_SAME)
        return (struct identity_match){ .reason = "it is the LUN's own disk" };
    if (move->mirror->secondary)
        return device_compare(geometry_disk(move->mirror->secondary), device);
    return identity_compare(&move->second_identity, &device->info.identity);
}

/* No watch hears of a write to a disk that its LUN has yet to open. */
const struct move *move_guarding(const struct lun_table *table, const struct device *device)
{
    const struct move *move;

    LIST_FOREACH (move, &table->moves, link) {
        const struct lun *lun = move->lun;

        if (move_compare(move, device).evidence == EVIDENCE_NAME ||
            (lun->disk->blocks == 0 && lun->record.disk &&
             recorded_disk_is(lun->record.disk, &device->info)))
            return move;
    }
    return NULL;
}
