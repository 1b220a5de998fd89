/* Callbacks only note what has happened. review() does whichever of these comes first, and pauses
 * for longer each time that there is trouble:
 *
 * 1. Open the second disk, once no request to its last incarnation is left.
 * 2. Compare samples of what should be equal, since a disk may have been wiped while it was away.
 * 3. Copy what is pending. After a bad block, passes step over what cannot be read.
 * 4. With --verify, compare all, once in the life of the move. What differs is copied again. */
#include "daemon/luns/move.h"

#include "aliases/resolver.h"
#include "daemon/luns/mirror_device.h"
#include "daemon/luns/move_record.h"
#include "daemon/luns/recorded_disk.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#define PAUSE_MIN_MS 10
#define PAUSE_MAX_MS 4000
#define CALM_NS (20 * NS_PER_S)
#define SAVE_RETRY_MS 1000
#define SAMPLES 16
#define SAMPLE_BYTES (64 * KIB)

static const struct errmsg no_memory = { "out of memory" };

static void review(struct deferred *call);

void move_review_soon(struct move *move)
{
    loop_defer(move->lun->services->loop, &move->review, review);
}

static void on_mirror_changed(void *context)
{
    move_review_soon(context);
}

/* The record. */

static void end_pause(struct timer *timer)
{
    move_review_soon(CONTAINER_OF(timer, struct move, pause));
}

static void save_is_due(struct timer *timer)
{
    move_review_soon(CONTAINER_OF(timer, struct move, next_save));
}

static void saved(void *context, const struct errmsg *errmsg)
{
    struct move *move = context;

    move->saving = false;
    if (errmsg) {
        log_error("cannot save the move of LUN %u: %s", move->lun->config->number, errmsg->text);
        move->unsaved = true;
        timer_start(move->lun->services->loop, &move->next_save, SAVE_RETRY_MS, save_is_due);
    }
    move_review_soon(move);
}

static void save(struct move *move)
{
    struct lun_record placement;

    move->unsaved = false;
    move->saving = true;
    if (!move_placement(move, move->ended ? MOVE_END : MOVE_STAY, &placement) ||
        state_save_placements(move->lun->services->state, &placement, 1, saved, move) < 0) {
        saved(move, &no_memory);
        lun_record_done(&placement);
        return;
    }
    lun_set_placement(move->lun, &placement);
}

/* Opening the second disk. */

static void pause_for_trouble(struct move *move)
{
    uint64_t now_ns = loop_now_ns(move->lun->services->loop);
    bool was_calm = !move->last_trouble_ns || now_ns - move->last_trouble_ns > CALM_NS;

    move->pause_ms = was_calm ? PAUSE_MIN_MS : min_u64(2 * move->pause_ms, PAUSE_MAX_MS);
    move->last_trouble_ns = now_ns;
    timer_start(move->lun->services->loop, &move->pause, move->pause_ms, end_pause);
}

static int check_second_disk(const struct move *move, const struct device_info *found,
                             struct errmsg *errmsg)
{
    struct identity_match match = recorded_disk_recognise(move->second_disk, found);

    if (match.answer != DISKS_SAME && match.evidence != EVIDENCE_NAME)
        return errmsg_set(errmsg, -ESTALE,
                          "%s cannot be shown to be the disk that it was (%s); put that one back, "
                          "or end the move",
                          found->name, match.reason);
    if (found->read_only)
        return errmsg_set(errmsg, -EROFS, "%s is read-only", found->name);
    return geometry_check(&move->mirror->geometry, found, errmsg);
}

static void choose_samples(struct move *move)
{
    uint64_t block_len = move->mirror->geometry.block_len;

    for (uint64_t i = 0; i < SAMPLES; i++) {
        uint64_t at = round_down(move_bytes(move) / SAMPLES * i, block_len);

        extent_set_add(move->samples, at,
                       min_u64(round_up(SAMPLE_BYTES, block_len), move_bytes(move) - at));
    }
    extent_set_remove_all(move->samples, move->mirror->pending);
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct move *move = context;
    struct errmsg errmsg = result->device ? no_memory : result->errmsg;
    struct device *second = NULL;

    move->lookup = NULL;
    if (result->device && check_second_disk(move, &result->device->info, &errmsg) == 0)
        second = geometry_apply(&move->mirror->geometry, result->device);
    if (second) {
        result->device->unreachable = false;
        move->second_identity = result->device->info.identity;
        mirror_attach(move->mirror, second);
        choose_samples(move);
    } else {
        /* The job that has checked a file takes a moment to let go of its lock. */
        if (result->error != -EBUSY || move->pause_ms >= 16 * PAUSE_MIN_MS)
            move->mirror->cause = errmsg;
        pause_for_trouble(move);
    }
    device_unref(second);
    device_unref(result->device);
    move_review_soon(move);
}

static void open_second_disk(struct move *move)
{
    struct locator locator;
    struct lookup_request request = {
        .locator = &locator,
        .options = { .block_len = move->mirror->geometry.block_len,
                     .must_exist = true,
                     .exclusive = true },
        .done = looked_up,
        .context = move,
    };

    if (locator_parse(move->second_name, &locator, &move->mirror->cause) == 0)
        move->lookup = resolver_lookup(move->lun->services->resolver, &request);
    if (!move->lookup)
        pause_for_trouble(move);
}

/* Passes. */

static void count_work(struct move *move, const struct copy_progress *progress)
{
    uint64_t now_ns = loop_now_ns(move->lun->services->loop);

    for (size_t i = 0; i < METHOD_COUNT; i++)
        move->work.bytes_by_method[i] +=
            progress->bytes_by_method[i] - move->counted.bytes_by_method[i];
    move->work.bytes_read += progress->bytes_read - move->counted.bytes_read;
    move->work.device_commands += progress->device_commands - move->counted.device_commands;
    move->counted = *progress;
    move->work_ns += move->pass == PASS_COPY ? now_ns - move->counted_ns : 0;
    move->counted_ns = now_ns;
}

struct copy_progress move_take_work(struct move *move)
{
    if (move->resync) {
        struct copy_progress progress = copy_progress(resync_copy(move->resync));

        count_work(move, &progress);
    }

    struct copy_progress work = move->work;

    move->work = (struct copy_progress){ 0 };
    return work;
}

static void on_report(void *context, enum range_status status, struct extent range)
{
    struct move *move = context;
    struct errmsg why;

    if (status == RANGE_DIFFERS && move->pass == PASS_SAMPLE) {
        errmsg_set(&why, 0, "%s has lost data that it had, so all is copied again",
                   move->second_name);
        mirror_mark(move->mirror, (struct extent){ 0, move_bytes(move) }, &why);
    } else if (status == RANGE_DIFFERS) {
        errmsg_set(&why, 0, "%s differed at byte %" PRIu64 ", and that is copied again",
                   move->second_name, range.at_bytes);
        move->has_repaired = true;
        extent_set_add(move->different, range.at_bytes, range.len_bytes);
        mirror_mark(move->mirror, range, &why);
    } else if (move->pass == PASS_SAMPLE) {
        extent_set_remove(move->samples, range.at_bytes, range.len_bytes);
    } else if (status != RANGE_DONE) {
        extent_set_add(move->unreadable, range.at_bytes, range.len_bytes);
        move->narrows |= status == RANGE_READ_FAILED;
    } else if (move->pass == PASS_VERIFY) {
        extent_set_remove(move->unverified, range.at_bytes, range.len_bytes);
    }
}

static void name_bad_blocks(struct move *move)
{
    uint64_t block_len = move->mirror->geometry.block_len;
    uint64_t count = extent_set_bytes(move->unreadable) / block_len;
    struct errmsg *text = &move->unreadable_text;

    errmsg_set(text, 0, "%s: block %" PRIu64, lun_disk_name(move->lun),
               extent_set_next(move->unreadable, 0).at_bytes / block_len);
    if (count > 1)
        text_append(text->text, sizeof(text->text), " and %" PRIu64 " more", count - 1);
    text_append(text->text, sizeof(text->text),
                " cannot be read (medium error); the move goes on when a host has rewritten %s",
                count > 1 ? "them" : "it");
}

static bool is_bad_block(const struct copy_result *result)
{
    return result->ending == COPY_DEVICE_FAILED && result->origin == ORIGIN_SOURCE &&
           result->fault == FAULT_STATUS && reply_decode(&result->reply).key == KEY_MEDIUM_ERROR;
}

static void on_pass_ended(void *context, const struct copy_result *result)
{
    struct move *move = context;
    bool was_exact = move->by_block || !move->narrows;
    bool has_unreadable = extent_set_count(move->unreadable) > 0;

    count_work(move, &result->progress);
    move->resync = NULL;
    move_review_soon(move);
    extent_set_add_all(move->unverified, move->different);
    if (is_bad_block(result) && move->pass == PASS_COPY) {
        move->salvages = true;
    } else if (result->ending == COPY_DONE && has_unreadable) {
        if (was_exact && move->pass != PASS_SAMPLE)
            name_bad_blocks(move);
        if (was_exact)
            pause_for_trouble(move);
    } else if (result->ending == COPY_DONE) {
        move->salvages = move->narrows = false;
        if (move->pass != PASS_SAMPLE)
            move->unreadable_text.text[0] = '\0';
        if (extent_set_count(move->different) > 0 || (move->pass == PASS_COPY && move->was_current))
            pause_for_trouble(move);
    } else if (result->ending != COPY_CANCELLED && result->fault != FAULT_CANCELLED) {
        if (move->mirror->secondary && move->mirror->behind)
            move->mirror->cause = result->errmsg;
        pause_for_trouble(move);
        lun_check(move->lun);
    }
    if (move->pass == PASS_VERIFY && extent_set_count(move->unverified) == 0)
        move->verified = move->unsaved = true;
}

static void start_pass(struct move *move, enum move_pass pass, const struct extent_set *extents)
{
    /* Reading block by block is for what is left of a pass, not for a new outage's worth. */
    move->by_block =
        move->narrows && extent_set_bytes(extents) <= 2 * extent_set_bytes(move->unreadable);

    struct transfer transfer = {
        .mode = pass == PASS_COPY ? TRANSFER_WRITE : TRANSFER_DIFF,
        .extents = extents,
        .skips_holes = pass == PASS_VERIFY && move->settings.skips_holes,
        .skips_unreadable = pass != PASS_COPY || move->salvages,
        .max_chunk_bytes = move->by_block ? 1 : 0,
    };
    struct copy_options options = {
        .priority = PRIORITY_NORMAL,
        .rate_bytes = pass == PASS_SAMPLE ? 0 : move->settings.rate_bytes,
        .report = on_report,
        .done = on_pass_ended,
        .context = move,
    };

    move->pass = pass;
    move->counted = (struct copy_progress){ 0 };
    move->counted_ns = loop_now_ns(move->lun->services->loop);
    extent_set_clear(move->different);
    extent_set_clear(move->unreadable);
    move->resync = resync_start(move->lun->services->engine, move->mirror, &transfer, &options);
    if (!move->resync)
        pause_for_trouble(move);
}

/* Its life. */

static void log_changes(struct move *move)
{
    const char *cause = move_lag_cause(move);
    bool is_current = move_is_current(move);
    unsigned number = move->lun->config->number;

    if (is_current && !move->was_current)
        log_info("job %" PRId64 ": both disks of LUN %u are current", move->job, number);
    if (cause && strcmp(cause, move->logged.text) != 0)
        log_warning("job %" PRId64 ": the second disk of LUN %u is not current: %s", move->job,
                    number, cause);
    errmsg_set(&move->logged, 0, "%s", cause ? cause : "");
    move->was_current = is_current;
}

static void move_free(struct move *move)
{
    timer_stop(&move->pause);
    timer_stop(&move->next_save);
    deferred_cancel(&move->review);
    extent_set_free(move->samples);
    extent_set_free(move->unverified);
    extent_set_free(move->different);
    extent_set_free(move->unreadable);
    free(move->second_name);
    free(move->second_disk);
    lun_unref(move->lun);
    free(move);
}

/* Until its end is saved, a restart would take the move up again, so the log has to go on. */
static void wind_up(struct move *move)
{
    struct lun *lun = move->lun;

    if (move->resync || move->switching || !mirror_is_quiet(move->mirror, true))
        return;
    if (move->settings.changed)
        move->settings.changed(move->settings.context, NULL);
    move->settings.changed = NULL;
    if (move->saving || (move->unsaved && !move->closed))
        return;
    device_unref(move->device);
    mirror_close(move->mirror, move->ended && !move->unsaved);
    LIST_REMOVE(move, link);
    lun->move = NULL;
    if (!move->closed) {
        lun_remove_layer(lun, &move->layer);
        lun_restack_soon(lun);
    }
    move_free(move);
}

static void let_go_of_second_disk(struct move *move)
{
    if (move->lookup)
        lookup_abandon(move->lookup);
    move->lookup = NULL;
    mirror_drop(move->mirror, NULL);
    if (move->resync)
        copy_cancel(resync_copy(move->resync));
    move_review_soon(move);
}

static void work(struct move *move)
{
    const struct mirror *mirror = move->mirror;

    if (!mirror->secondary && !move->lookup && mirror_is_quiet(mirror, false))
        open_second_disk(move);
    if (!mirror->secondary || !mirror->primary)
        return;
    if (extent_set_count(move->samples) > 0)
        start_pass(move, PASS_SAMPLE, move->samples);
    else if (move->settings.copies && extent_set_count(mirror->pending) > 0)
        start_pass(move, PASS_COPY, mirror->pending);
    else if (move->settings.copies && !mirror->behind && move_awaits_verification(move))
        start_pass(move, PASS_VERIFY, move->unverified);
}

static void review(struct deferred *call)
{
    struct move *move = CONTAINER_OF(call, struct move, review);
    bool is_held = move->switching || (!move->settings.copies && move->pass != PASS_SAMPLE);

    if (move->resync && (is_held || resync_is_outdated(move->resync)))
        copy_cancel(resync_copy(move->resync));
    if (move->unsaved && !move->saving && !move->switching && !move->closed &&
        !timer_armed(&move->next_save))
        save(move);
    if (move->switching)
        move->switching(move->switchover);
    if (move->ended || move->closed) {
        wind_up(move);
        return;
    }
    if (move->drops_seen != move->mirror->drops)
        pause_for_trouble(move);
    move->drops_seen = move->mirror->drops;
    if (!move->resync && !move->switching && !timer_armed(&move->pause) && lun_in_use(move->lun))
        work(move);
    log_changes(move);
    if (move->settings.changed)
        move->settings.changed(move->settings.context, move);
}

static struct device *stack(struct lun_layer *layer, struct device *beneath)
{
    struct move *move = CONTAINER_OF(layer, struct move, layer);

    device_unref(move->device);
    mirror_set_primary(move->mirror, beneath);
    move->device = beneath ? mirror_device_new(move->mirror, move->lun->services) : NULL;
    if (beneath && !move->device) {
        mirror_set_primary(move->mirror, NULL);
        mirror_mark(move->mirror, (struct extent){ 0, move_bytes(move) }, &no_memory);
        return beneath;
    }
    if (move->lun->restored && !move->saw_restored)
        mirror_mark(move->mirror, (struct extent){ 0, move_bytes(move) },
                    &(struct errmsg){ "the LUN's file was replaced, so all is copied again" });
    move->saw_restored = move->lun->restored;
    return move->device;
}

static void on_lun_closed(struct lun_layer *layer)
{
    struct move *move = CONTAINER_OF(layer, struct move, layer);

    move->closed = true;
    let_go_of_second_disk(move);
}

static struct move *move_new(struct lun *lun)
{
    struct move *move = malloc(sizeof(*move));

    if (!move)
        return NULL;
    *move = (struct move){ .lun = lun_ref(lun),
                           .layer = { .stack = stack, .closed = on_lun_closed, .is_lowest = true },
                           .saw_restored = lun->restored,
                           .samples = extent_set_new(EXTENT_SET_EXACT),
                           .unverified = extent_set_new(MIRROR_MAX_EXTENTS),
                           .different = extent_set_new(MIRROR_MAX_EXTENTS),
                           .unreadable = extent_set_new(MIRROR_MAX_EXTENTS) };
    if (move->samples && move->unverified && move->different && move->unreadable)
        return move;
    move_free(move);
    return NULL;
}

/* Frees @move if it fails. */
static bool put_on_lun(struct move *move, const struct geometry *geometry)
{
    struct lun *lun = move->lun;
    char name[MOVE_LOG_NAME_SIZE];

    move_name_log(move->job, name);
    if (move->second_name && move->second_disk)
        move->mirror =
            mirror_new(lun->services->state, name, lun->lasting, geometry, on_mirror_changed, move);
    if (!move->mirror) {
        move_free(move);
        return false;
    }
    extent_set_add(move->unverified, 0, geometry_bytes(geometry));
    LIST_INSERT_HEAD(&lun->services->luns->moves, move, link);
    lun->move = move;
    lun_add_layer(lun, &move->layer);
    return true;
}

struct move *move_begin(struct lun *lun, int64_t job, const char *name,
                        const struct device_info *disk)
{
    struct move *move = move_new(lun);
    struct geometry geometry = geometry_of(lun->disk);

    assert(!lun->move && lun->disk->blocks > 0);
    if (!move)
        return NULL;
    move->job = job;
    move->second_name = strdup(name);
    move->second_disk = recorded_disk_text(disk);
    move->second_identity = disk->identity;
    move->had_geometry = lun->record.geometry != NULL;
    move_drop_log(lun->services->state, job);
    if (!put_on_lun(move, &geometry))
        return NULL;
    save(move);
    lun_restack_soon(lun);
    return move;
}

int moves_restore(struct lun_table *table, bool (*is_unfinished)(void *context, int64_t job),
                  void *context)
{
    for (size_t i = 0; i < table->prepared_count; i++) {
        struct lun *lun = table->prepared[i];
        struct geometry geometry;

        if (!lun->record.move || !geometry_parse(lun->record.geometry, &geometry))
            continue;

        struct move *move = move_new(lun);

        if (!move)
            return -ENOMEM;
        if (!move_read_record(move, lun->record.move) || !is_unfinished(context, move->job)) {
            move_drop_log(lun->services->state, move->job);
            move_free(move);
        } else if (put_on_lun(move, &geometry)) {
            mirror_load(move->mirror);
        } else {
            return -ENOMEM;
        }
    }
    return 0;
}

void move_configure(struct move *move, const struct move_settings *settings)
{
    if (move->settings.copies && !settings->copies)
        intent_log_clear(move->mirror->log);
    move->settings = *settings;
    if (move->resync && move->pass != PASS_SAMPLE)
        copy_set_rate(resync_copy(move->resync), settings->rate_bytes);
    move_review_soon(move);
}

int move_cancel(struct move *move, struct errmsg *errmsg)
{
    if (move->switching)
        return errmsg_set(errmsg, -EBUSY, "job %" PRId64 " is just being switched; try again",
                          move->job);
    if (move->switched)
        return errmsg_set(errmsg, -EBUSY,
                          "job %" PRId64 " has switched LUN %u to its new disk; commit it, or "
                          "revert it first",
                          move->job, move->lun->config->number);
    move->ended = true;
    move->unsaved = true;
    let_go_of_second_disk(move);
    if (!move->saving)
        save(move);
    return 0;
}

void move_end(struct move *move, struct lun_record *placement)
{
    lun_set_placement(move->lun, placement);
    move->ended = true;
    move->unsaved = false;
    let_go_of_second_disk(move);
}

void move_switch(struct move *move, struct lun_record *placement)
{
    struct device *disk = geometry_disk(move->mirror->secondary);

    /* Without a name the old disk is not opened again, and a restart finds the right one. */
    if (!move_read_record(move, placement->move)) {
        move->switched = !move->switched;
        move->second_name[0] = move->second_disk[0] = '\0';
    }
    lun_set_placement(move->lun, placement);
    move->mirror->geometry.disk_bytes = device_bytes(disk);
    extent_set_clear(move->samples);
    move->unreadable_text.text[0] = '\0';
    move->salvages = move->narrows = false;
    mirror_swap(move->mirror);
    lun_switch_disk(move->lun, disk);
}
