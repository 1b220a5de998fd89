#include "daemon/jobs/salvage.h"

#include "daemon/config/config.h"
#include "daemon/jobs/ddrescue_map.h"
#include "daemon/services.h"
#include "transports/file/file.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <inttypes.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SECTOR_BYTES 512
#define AREAS_IN_TEXT 4

/* Each stage reads the areas that have its status, and what fails gets the next one. A disk works
 * on its failing reads one by one, so many in flight would time out. */
static const struct {
    enum area_status status;
    const char *phase;
    uint32_t chunk_bytes;
    unsigned max_chunks;
} stages[] = {
    { AREA_NON_TRIED, "copying", 64 * KIB, 32 },
    { AREA_NON_TRIMMED, "trimming", 4 * KIB, 8 },
    { AREA_NON_SCRAPED, "scraping", SECTOR_BYTES, 8 },
    { AREA_BAD, "retrying", SECTOR_BYTES, 4 },
};

#define STAGE_COUNT COUNT_OF(stages)
#define BAD_STAGE (STAGE_COUNT - 1)

struct salvage {
    struct run *run;
    struct pass plain;
    size_t stage;
    bool is_finished;
    /* A pending byte has the status of the last of these that holds it. The first stays empty. */
    struct extent_set *reached[STAGE_COUNT];

    struct workers *worker;
    struct work work;
    char state_path[PATH_MAX], path[PATH_MAX];
    struct ddrescue_map found, saving;
    int error;
    struct errmsg errmsg;
};

/* Follows links, also to the folder of a file that is missing. */
static bool real_path(const char *path, char out[PATH_MAX])
{
    char folder[PATH_MAX];
    if (path[0] != '/' || !text_copy(folder, sizeof(folder), path))
        return false;
    return realpath(path, out) || (errno == ENOENT && realpath(dirname(folder), out) &&
                                   text_append(out, PATH_MAX, "%s", strrchr(path, '/')));
}

static int check_path(struct salvage *salvage)
{
    const struct job_spec *spec = salvage->run->spec;
    const char *name = spec->map_path;
    char other[PATH_MAX];
    if (!spec->identified && spec->map_seen_as[0] &&
        !file_fits_description(name, spec->map_seen_as))
        return errmsg_set(&salvage->errmsg, -EXDEV,
                          "the daemon does not see what you see at %s, as it runs in a sandbox; "
                          "use a place that it is allowed, or --standalone",
                          name);
    if (!real_path(name, salvage->path) || !text_copy(other, sizeof(other), salvage->path) ||
        access(dirname(other), W_OK | X_OK) < 0)
        return errmsg_set(&salvage->errmsg, -EACCES, "cannot write the map file %s: %s", name,
                          strerror(errno));
    if (real_path(salvage->state_path, other) &&
        strncmp(salvage->path, other, strlen(other)) == 0 &&
        strchr("-", salvage->path[strlen(other)]))
        return errmsg_set(&salvage->errmsg, -EPERM, "%s is the daemon's own database", name);
    for (size_t i = 0; i <= spec->source_count; i++) {
        if (real_path(spec->disks[i].name, other) && strcmp(other, salvage->path) == 0)
            return errmsg_set(
                &salvage->errmsg, -EINVAL,
                "the map file %s is one of the job's disks; give it a name of its own", name);
    }
    return 0;
}

/* It reads only what no one changes in the spec while the disks are closed. */
static void read_map(struct work *work)
{
    struct salvage *salvage = CONTAINER_OF(work, struct salvage, work);
    salvage->error = check_path(salvage);
    if (salvage->error == 0)
        salvage->error = ddrescue_map_read(&salvage->found, salvage->path, &salvage->errmsg);
}

static void map_read(struct work *work)
{
    struct salvage *salvage = CONTAINER_OF(work, struct salvage, work);
    if (salvage->error < 0)
        run_fail(salvage->run, "%s", salvage->errmsg.text);
    run_proceed(salvage->run, NULL);
}

static void submit(struct salvage *salvage, struct work work)
{
    salvage->error = errmsg_set(&salvage->errmsg, -EAGAIN, "there is no thread for the map file");
    salvage->work = work;
    work_submit(salvage->worker, &salvage->work);
}

struct salvage *salvage_prepare(struct run *run)
{
    const struct services *services = run->env->services;
    struct salvage *salvage = calloc(1, sizeof(*salvage));
    bool whole = salvage && (salvage->worker = workers_new(run->env->loop, "map file", 1));
    for (size_t i = 0; whole && i < STAGE_COUNT; i++)
        whole = (salvage->reached[i] = extent_set_new(EXTENT_SET_EXACT)) != NULL;
    if (!whole) {
        salvage_free(salvage);
        run_fail(run, "out of memory");
        return NULL;
    }
    salvage->run = run;
    if (services && services->config->state_path)
        text_copy(salvage->state_path, sizeof(salvage->state_path), services->config->state_path);
    run_await(run);
    submit(salvage, (struct work){ .run = read_map, .done = map_read });
    return salvage;
}

void salvage_free(struct salvage *salvage)
{
    if (!salvage)
        return;
    for (size_t i = 0; i < STAGE_COUNT; i++)
        extent_set_free(salvage->reached[i]);
    workers_free(salvage->worker);
    ddrescue_map_done(&salvage->found);
    ddrescue_map_done(&salvage->saving);
    free(salvage);
}

static uint64_t source_bytes(const struct salvage *salvage)
{
    return device_bytes(salvage->run->disks->each[0].device);
}

/* What of @area lies in the job's range, counted from its start. */
static struct extent part_in_range(const struct salvage *salvage, const struct map_area *area)
{
    uint64_t start = salvage->run->spec->disks[0].at_bytes, len = salvage->run->disks->len_bytes;
    uint64_t at = min_u64(max_u64(area->at_bytes, start) - start, len);
    uint64_t end = min_u64(max_u64(area->at_bytes + area->len_bytes, start) - start, len);
    return (struct extent){ at, end - at };
}

int salvage_check(struct salvage *salvage, struct errmsg *errmsg)
{
    struct job_spec *spec = salvage->run->spec;
    const struct device *destination = disks_destination(salvage->run->disks)->device;
    uint64_t size = source_bytes(salvage), map_end = ddrescue_map_end(&salvage->found);
    for (size_t i = 0; i < ddrescue_map_count(&salvage->found); i++) {
        const struct map_area *area = ddrescue_map_area(&salvage->found, i);
        uint64_t end = area->at_bytes + area->len_bytes;
        /* So ddrescue ends the map of a disk whose size it could not learn. */
        bool is_open_end = area->status == AREA_NON_TRIED && end > DEVICE_MAX_BYTES;
        if (area->at_bytes > size || (end > size && !is_open_end))
            return errmsg_set(errmsg, -ERANGE,
                              "the map file %s, line %u: the area ends at byte %" PRIu64
                              ", but %s holds %" PRIu64 "; is it the map of another disk?",
                              spec->map_path, area->line, end, spec->disks[0].name, size);
        if (!destination && area->status == AREA_FINISHED &&
            part_in_range(salvage, area).len_bytes > 0)
            return errmsg_set(errmsg, -ENOENT,
                              "the map file %s, line %u: the area is rescued, but %s is missing or "
                              "empty; name the destination that has it, or a new map file",
                              spec->map_path, area->line, job_spec_destination(spec)->name);
    }
    if (map_end > 0 && map_end < size && !spec->identified)
        job_spec_warn(spec,
                      "the map file %s ends at byte %" PRIu64 ", before %s does; the rest counts "
                      "as not tried",
                      spec->map_path, map_end, spec->disks[0].name);
    return 0;
}

static void mark(struct salvage *salvage, size_t stage, struct extent range)
{
    if (extent_set_add(salvage->reached[stage], range.at_bytes, range.len_bytes) < 0)
        run_fail(salvage->run, "out of memory");
}

void salvage_apply_map(struct salvage *salvage)
{
    struct job_spec *spec = salvage->run->spec;
    struct extent_set *pending = spec->sets[JOB_SET_PENDING];
    extent_set_add(pending, 0, spec->len_bytes);
    for (size_t i = 0; i < ddrescue_map_count(&salvage->found); i++) {
        const struct map_area *area = ddrescue_map_area(&salvage->found, i);
        struct extent part = part_in_range(salvage, area);
        if (area->status == AREA_FINISHED)
            extent_set_remove(pending, part.at_bytes, part.len_bytes);
        for (size_t stage = 1; stage < STAGE_COUNT; stage++) {
            if (area->status == stages[stage].status)
                mark(salvage, stage, part);
        }
    }
    if (spec->verify)
        extent_set_add_all(spec->sets[JOB_SET_UNVERIFIED], pending);
    if (!json_object_get(spec->details, "bytes_rescued_before"))
        job_spec_set_detail(spec, "bytes_rescued_before", json_count(job_spec_bytes_flushed(spec)));
}

static void range_tried(struct run *run, enum range_status status, struct extent range)
{
    struct salvage *salvage = run->step_state;
    if (status != RANGE_DONE)
        mark(salvage, status == RANGE_BAD ? BAD_STAGE : min_u64(salvage->stage + 1, BAD_STAGE),
             range);
}

static void start_stage(struct salvage *salvage);

static void stage_ended(struct run *run)
{
    struct salvage *salvage = run->step_state;
    struct job_spec *spec = salvage->run->spec;
    if (salvage->stage < BAD_STAGE)
        salvage->stage++;
    else
        job_spec_set_detail(spec, "_retries_done",
                            json_count(json_count_at(spec->details, "_retries_done") + 1));
    start_stage(salvage);
}

/* Leaves in the run's scratch set what the stage has to read. */
static bool stage_has_work(const struct salvage *salvage)
{
    const struct run *run = salvage->run;
    extent_set_clear(run->scratch);
    extent_set_add_all(run->scratch, run->spec->sets[JOB_SET_PENDING]);
    for (size_t later = salvage->stage + 1; later < STAGE_COUNT; later++)
        extent_set_remove_all(run->scratch, salvage->reached[later]);
    return extent_set_count(run->scratch) > 0 &&
           (salvage->stage < BAD_STAGE ||
            json_count_at(run->spec->details, "_retries_done") < run->spec->retries);
}

static void start_stage(struct salvage *salvage)
{
    struct run *run = salvage->run;
    while (!stage_has_work(salvage)) {
        if (salvage->stage == BAD_STAGE) {
            salvage->is_finished = true;
            run_note_change(run);
            run_proceed(run, salvage->plain.next);
            return;
        }
        salvage->stage++;
    }
    struct pass pass = salvage->plain;
    pass.phase = stages[salvage->stage].phase;
    pass.extents = run->scratch;
    pass.skips_unreadable = true;
    pass.max_chunk_bytes = stages[salvage->stage].chunk_bytes;
    pass.max_chunks = run->fruitless_attempts > 0 ? 1 : stages[salvage->stage].max_chunks;
    pass.report = range_tried;
    pass.next = stage_ended;
    run_pass(run, &pass);
}

void salvage_copy(struct salvage *salvage, const struct pass *pass)
{
    salvage->plain = *pass;
    salvage->run->step_state = salvage;
    run_note_change(salvage->run);
    start_stage(salvage);
}

void salvage_report(const struct salvage *salvage)
{
    struct job_spec *spec = salvage->run->spec;
    const struct extent_set *bad = spec->sets[JOB_SET_PENDING];
    uint64_t start = spec->disks[0].at_bytes, block_len = UINT32_MAX, blocks = 0;
    struct errmsg list = { "" };
    size_t count = 0;
    for (size_t i = 0; i < spec->source_count; i++)
        block_len = min_u64(block_len, max_u64(spec->disks[i].identity.block_len, SECTOR_BYTES));
    EXTENT_SET_FOREACH (extent, bad) {
        uint64_t first = (start + extent.at_bytes) / block_len;
        uint64_t last = (start + extent_end(extent) - 1) / block_len;
        blocks += last - first + 1;
        if (count++ >= AREAS_IN_TEXT)
            continue;
        text_append(list.text, sizeof(list.text), "%s%" PRIu64, count > 1 ? ", " : "", first);
        if (last > first)
            text_append(list.text, sizeof(list.text), "-%" PRIu64, last);
        text_append(list.text, sizeof(list.text), " (byte %" PRIu64 ")", start + extent.at_bytes);
    }
    job_spec_set_detail(spec, "bad_blocks", json_count(blocks));
    job_spec_set_detail(spec, "bytes_unreadable", json_count(extent_set_bytes(bad)));
    job_spec_set_detail(spec, "extents", extents_to_json(bad, start));
    job_spec_set_detail(spec, "truncated", json_boolean(count > JOB_MAX_LISTED_EXTENTS));
    if (blocks > 0)
        job_spec_warn(spec,
                      "%s of %" PRIu64 " bytes: %s%s; the destination "
                      "is unchanged there, and %s has the whole list",
                      text_count(blocks, "unreadable block").text, block_len, list.text,
                      count > AREAS_IN_TEXT ? " and more" : "", spec->map_path);
}

/* The status at @offset of the job's range. Sets @end to how far it holds. */
static enum area_status status_at(const struct salvage *salvage, uint64_t offset, uint64_t *end)
{
    const struct job_spec *spec = salvage->run->spec;
    struct extent pending = extent_set_next(spec->sets[JOB_SET_PENDING], offset);
    if (pending.len_bytes == 0 || pending.at_bytes > offset) {
        *end = pending.len_bytes > 0 ? pending.at_bytes : spec->len_bytes;
        return AREA_FINISHED;
    }
    *end = extent_end(pending);
    for (size_t stage = BAD_STAGE; stage > 0; stage--) {
        struct extent next = extent_set_next(salvage->reached[stage], offset);
        if (next.len_bytes == 0)
            continue;
        *end = min_u64(*end, next.at_bytes == offset ? extent_end(next) : next.at_bytes);
        if (next.at_bytes == offset)
            return stages[stage].status;
    }
    return AREA_NON_TRIED;
}

static void keep_found_areas(struct salvage *salvage, uint64_t end_bytes)
{
    for (size_t i = 0; i < ddrescue_map_count(&salvage->found); i++) {
        const struct map_area *area = ddrescue_map_area(&salvage->found, i);
        ddrescue_map_extend(&salvage->saving, min_u64(area->at_bytes + area->len_bytes, end_bytes),
                            area->status);
    }
    ddrescue_map_extend(&salvage->saving, end_bytes, AREA_NON_TRIED);
}

static void write_map(struct work *work)
{
    struct salvage *salvage = CONTAINER_OF(work, struct salvage, work);
    salvage->error = ddrescue_map_write(&salvage->saving, salvage->path, &salvage->errmsg);
}

static void map_written(struct work *work)
{
    struct salvage *salvage = CONTAINER_OF(work, struct salvage, work);
    ddrescue_map_done(&salvage->saving);
    run_kind_saved(salvage->run, salvage->error < 0 ? &salvage->errmsg : NULL);
}

void salvage_save(struct salvage *salvage)
{
    const struct job_spec *spec = salvage->run->spec;
    uint64_t start = spec->disks[0].at_bytes;
    keep_found_areas(salvage, start);
    for (uint64_t offset = 0; offset < spec->len_bytes;) {
        enum area_status status = status_at(salvage, offset, &offset);
        ddrescue_map_extend(&salvage->saving, start + offset, status);
    }
    keep_found_areas(salvage, source_bytes(salvage));
    salvage->saving.working_on = salvage->is_finished ? AREA_FINISHED : AREA_NON_TRIED;
    submit(salvage, (struct work){ .run = write_map, .done = map_written });
}
