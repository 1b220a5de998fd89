#include "daemon/jobs/other_writes.h"

#include "daemon/jobs/comparison.h"

#include <assert.h>
#include <stdlib.h>

#define MAX_DELAY_MS 1000

struct watched_disk {
    struct write_watch watch;
    struct other_writes *writes;
    size_t index;
};

struct other_writes {
    struct job_spec *spec;
    void (*save)(void *context);
    void *context;
    struct timer delay; /* armed while writes wait */
    size_t count;
    struct watched_disk disks[];
};

static void end_delay(struct timer *timer)
{
    timer_stop(timer);
    write_watch_retry();
}

/* A write to what only may be the disk is not held against the job until a comparison shows it. */
static bool note_write(struct write_watch *watch, const struct write_notice *notice)
{
    const struct watched_disk *disk = CONTAINER_OF(watch, struct watched_disk, watch);
    struct other_writes *writes = disk->writes;
    struct job_spec *spec = writes->spec;
    uint64_t start = spec->disks[disk->index].at_bytes;
    if (notice->writer == spec || notice->evidence < EVIDENCE_DESIGNATOR ||
        !ranges_overlap(notice->at_bytes, notice->len_bytes, start, spec->len_bytes))
        return true;
    uint64_t at = max_u64(notice->at_bytes, start) - start;
    uint64_t len = min_u64(notice->at_bytes + notice->len_bytes - start, spec->len_bytes) - at;
    bool is_sure = notice->evidence == EVIDENCE_NAME;
    if (is_sure)
        extent_set_add(spec->sets[disk->index < spec->source_count ? JOB_SET_SOURCE_WRITTEN
                                                                   : JOB_SET_DESTINATION_WRITTEN],
                       at, len);
    if (!is_sure || spec->verify || spec->kind->only_reads) {
        extent_set_add(comparison_set(spec), at, len);
        extent_set_add(spec->written_in_pass, at, len);
    }
    if (!spec->disturbed) {
        spec->disturbed = true;
        timer_start(watch->device->loop, &writes->delay, MAX_DELAY_MS, end_delay);
        writes->save(writes->context);
    }
    return !timer_armed(&writes->delay);
}

struct other_writes *other_writes_watch(struct loop *loop, struct job_spec *spec,
                                        void (*save)(void *context), void *context)
{
    assert(spec->identified);
    size_t count = spec->source_count + 1;
    struct other_writes *writes = calloc(1, sizeof(*writes) + count * sizeof(struct watched_disk));
    if (!writes)
        return NULL;
    *writes = (struct other_writes){ .spec = spec, .save = save, .context = context };
    for (; writes->count < count; writes->count++) {
        struct watched_disk *disk = &writes->disks[writes->count];
        *disk = (struct watched_disk){ .writes = writes, .index = writes->count };
        if (!identity_watch(loop, &spec->disks[disk->index].identity, &disk->watch, note_write)) {
            other_writes_stop(writes);
            return NULL;
        }
    }
    return writes;
}

void other_writes_saved(struct other_writes *writes)
{
    if (writes && timer_armed(&writes->delay))
        end_delay(&writes->delay);
}

void other_writes_stop(struct other_writes *writes)
{
    if (!writes)
        return;
    timer_stop(&writes->delay);
    for (size_t i = 0; i < writes->count; i++)
        write_watch_stop(&writes->disks[i].watch);
    free(writes);
}

void other_writes_assume_any(struct job_spec *spec)
{
    extent_set_add(comparison_set(spec), 0, spec->len_bytes);
    if (!spec->verify && !spec->kind->only_reads)
        extent_set_remove_all(spec->sets[JOB_SET_UNVERIFIED], spec->sets[JOB_SET_PENDING]);
}
