/* A preservation serves one write. It waits for its turn, and then goes through the range a chunk
 * at a time: it skips the LUN's holes, reads once, writes what is not zeros to each snapshot that
 * lacks it, and marks the chunk as kept. No two preservations overlap.
 *
 * Its write has WRITE_LIMIT_MS. A disk that is slow to answer would have held up the write anyway,
 * so that clock starts with the disk's first answer; or before, if the write may be to another disk
 * or waits behind a slow store.
 *
 * One that has ended is out of its tracker's list, and is freed when its requests have ended. */
#include "daemon/luns/copy_before_write.h"

#include "daemon/luns/snapshot_device.h"

#include <isa-l/mem_routines.h>
#include <stdlib.h>
#include <string.h>

#define CHUNK_BYTES MIB
#define MAX_ACTIVE 32
#define MAP_RUNS 32
#define SLOW_STORE_MS 250
#define STORE_LIMIT_MS 3000
#define WRITE_LIMIT_MS 10000

struct preservation {
    TAILQ_ENTRY(preservation) link;
    struct snapshot_table *table;
    struct tracker *tracker; /* NULL once it has ended */
    struct extent rest, chunk;
    uint64_t serial;       /* of the newest snapshot when the chunk was read */
    uint64_t mapped_until; /* up to here, no hole is worth looking for */
    uint64_t answered_ns;  /* when the chunk was read */
    bool is_active;
    size_t in_flight;
    struct deferred step;
    struct timer write_deadline, store_deadline;
    struct io io;
    struct block_run runs[MAP_RUNS];
    uint8_t *data;
};

struct store_write {
    struct snapshot_store_io io;
    struct preservation *preservation;
};

static void go_on(struct deferred *step);

static bool lacks(const struct snapshot *snapshot, struct extent range)
{
    return snapshot->state == SNAPSHOT_FROZEN &&
           !extent_set_covers(snapshot->kept, range.at_bytes, range.len_bytes);
}

void lose_snapshots_lacking(struct tracker *tracker, struct extent range, const char *why)
{
    struct snapshot *snapshot;

    TAILQ_FOREACH (snapshot, &tracker->snapshots, link) {
        if (lacks(snapshot, range))
            snapshot_lose(snapshot, "%s", why);
    }
}

static void free_if_idle(struct preservation *preservation)
{
    if (preservation->tracker || preservation->in_flight > 0)
        return;
    preservation->table->busy--;
    free(preservation->data);
    free(preservation);
}

static void activate_waiting(struct tracker *tracker)
{
    struct preservation *each;

    TAILQ_FOREACH (each, &tracker->preservations, link) {
        if (tracker->preserving == MAX_ACTIVE)
            return;
        if (each->is_active)
            continue;
        each->is_active = true;
        tracker->preserving++;
        loop_defer(tracker->table->services->loop, &each->step, go_on);
    }
}

static void end(struct preservation *preservation)
{
    struct tracker *tracker = preservation->tracker;

    TAILQ_REMOVE(&tracker->preservations, preservation, link);
    tracker->preserving -= preservation->is_active;
    preservation->tracker = NULL;
    deferred_cancel(&preservation->step);
    timer_stop(&preservation->write_deadline);
    timer_stop(&preservation->store_deadline);
    device_cancel(&preservation->io);
    free_if_idle(preservation);
    activate_waiting(tracker);
    write_watch_retry();
}

static void give_up(struct preservation *preservation, const char *why)
{
    lose_snapshots_lacking(preservation->tracker, preservation->rest, why);
    end(preservation);
}

static void write_is_overdue(struct timer *timer)
{
    give_up(CONTAINER_OF(timer, struct preservation, write_deadline),
            "saving the old data would have held up a write for too long");
}

static void start_clock(struct preservation *preservation)
{
    if (!timer_armed(&preservation->write_deadline))
        timer_start(preservation->table->services->loop, &preservation->write_deadline,
                    WRITE_LIMIT_MS, write_is_overdue);
}

/* Returns false if the preservation has ended meanwhile. */
static bool request_ended(struct preservation *preservation)
{
    bool goes_on = preservation->tracker != NULL;

    preservation->in_flight--;
    free_if_idle(preservation);
    return goes_on;
}

static void keep(struct preservation *preservation, struct extent range)
{
    struct snapshot *snapshot;

    TAILQ_FOREACH (snapshot, &preservation->tracker->snapshots, link) {
        if (snapshot->state == SNAPSHOT_FROZEN && snapshot->serial <= preservation->serial &&
            extent_set_add(snapshot->kept, range.at_bytes, range.len_bytes) < 0)
            snapshot_lose(snapshot, "out of memory");
    }
}

static void end_chunk(struct preservation *preservation)
{
    uint64_t now_ns = loop_now_ns(preservation->table->services->loop);
    struct preservation *each;

    if (now_ns - preservation->answered_ns > SLOW_STORE_MS * NS_PER_MS) {
        TAILQ_FOREACH (each, &preservation->tracker->preservations, link)
            start_clock(each);
    }
    timer_stop(&preservation->store_deadline);
    keep(preservation, preservation->chunk);
    free(preservation->data);
    preservation->data = NULL;
    go_on(&preservation->step);
}

static void stored(struct snapshot_store_io *io)
{
    struct store_write *write = CONTAINER_OF(io, struct store_write, io);
    struct preservation *preservation = write->preservation;
    struct snapshot *snapshot;

    if (request_ended(preservation)) {
        TAILQ_FOREACH (snapshot, &preservation->tracker->snapshots, link) {
            if (io->error < 0 && snapshot->store == io->store)
                snapshot_lose(snapshot, "its file cannot be written: %s", strerror(-io->error));
        }
        if (preservation->in_flight == 0)
            end_chunk(preservation);
    }
    free(write);
}

static void store_is_overdue(struct timer *timer)
{
    struct preservation *preservation = CONTAINER_OF(timer, struct preservation, store_deadline);

    lose_snapshots_lacking(preservation->tracker, preservation->chunk,
                           "its file system does not answer");
    end(preservation);
}

static bool fits_limit(const struct snapshot_table *table, uint64_t bytes)
{
    uint64_t limit = table->services->config->snapshot_limit_bytes;

    if (limit == 0)
        return true;
    SNAPSHOT_TABLE_FOREACH (snapshot, table)
        bytes += snapshot->stored ? extent_set_bytes(snapshot->stored) : 0;
    return bytes <= limit;
}

static void store_in(struct snapshot *snapshot, struct preservation *preservation,
                     struct extent range)
{
    if (!fits_limit(preservation->table, range.len_bytes)) {
        snapshot_lose(snapshot, "the snapshots have reached the snapshot_limit of %s",
                      text_size(preservation->table->services->config->snapshot_limit_bytes).text);
        return;
    }

    struct store_write *write = malloc(sizeof(*write));

    if (!write || extent_set_add(snapshot->stored, range.at_bytes, range.len_bytes) < 0) {
        free(write);
        snapshot_lose(snapshot, "out of memory");
        return;
    }
    *write = (struct store_write){
        .io = { .op = SNAPSHOT_STORE_WRITE,
                .at_bytes = range.at_bytes,
                .len_bytes = range.len_bytes,
                .data = preservation->data + (range.at_bytes - preservation->chunk.at_bytes),
                .done = stored },
        .preservation = preservation,
    };
    preservation->in_flight++;
    snapshot_store_submit(snapshot->store, &write->io);
}

/* The next run of units that are not all zeros, from @from_bytes on. */
static struct extent next_data(const struct preservation *preservation, uint64_t from_bytes)
{
    struct extent chunk = preservation->chunk, run = { from_bytes, 0 };

    while (extent_end(run) < extent_end(chunk)) {
        uint64_t len = min_u64(SNAPSHOT_UNIT_BYTES, extent_end(chunk) - extent_end(run));

        if (isal_zero_detect(preservation->data + (extent_end(run) - chunk.at_bytes), len) != 0)
            run.len_bytes += len;
        else if (run.len_bytes == 0)
            run.at_bytes += len;
        else
            break;
    }
    return run;
}

static void note_answer(struct preservation *preservation)
{
    preservation->serial = preservation->table->serial;
    preservation->answered_ns = loop_now_ns(preservation->table->services->loop);
    start_clock(preservation);
}

static void was_read(struct io *io)
{
    struct preservation *preservation = CONTAINER_OF(io, struct preservation, io);
    struct snapshot *snapshot;

    if (!request_ended(preservation))
        return;

    struct tracker *tracker = preservation->tracker;

    /* Without its disk the LUN fails the write too, and the tracker judges any other. */
    if (io->fault != FAULT_NONE && !lasting_device_stack(tracker->lun->lasting)) {
        end(preservation);
        return;
    }
    if (io->fault != FAULT_NONE) {
        give_up(preservation, io_describe(tracker->lun->lasting, io).text);
        return;
    }
    note_answer(preservation);
    for (struct extent run = next_data(preservation, preservation->chunk.at_bytes);
         run.len_bytes > 0; run = next_data(preservation, extent_end(run))) {
        TAILQ_FOREACH (snapshot, &tracker->snapshots, link) {
            if (lacks(snapshot, run))
                store_in(snapshot, preservation, run);
        }
    }
    if (preservation->in_flight == 0)
        end_chunk(preservation);
    else
        timer_start(tracker->table->services->loop, &preservation->store_deadline, STORE_LIMIT_MS,
                    store_is_overdue);
}

static void was_mapped(struct io *io)
{
    struct preservation *preservation = CONTAINER_OF(io, struct preservation, io);

    if (!request_ended(preservation))
        return;

    uint64_t at = preservation->rest.at_bytes, end_bytes = extent_end(preservation->rest);

    note_answer(preservation);
    for (size_t i = 0; io->fault == FAULT_NONE && i < io->map.count; i++) {
        uint64_t run_end = min_u64(
            at + preservation->runs[i].blocks * preservation->tracker->block_len, end_bytes);
        uint64_t first = round_up(at, SNAPSHOT_UNIT_BYTES);
        uint64_t last = round_down(run_end, SNAPSHOT_UNIT_BYTES);

        if (!preservation->runs[i].mapped && first < last)
            keep(preservation, (struct extent){ first, last - first });
        at = run_end;
    }
    preservation->mapped_until =
        io->fault == FAULT_NONE ? max_u64(at, preservation->rest.at_bytes + 1) : end_bytes;
    go_on(&preservation->step);
}

/* Drops from the front of the range what all snapshots keep. Each of them lacks either all of the
 * chunk or none of it. Returns false if nothing is left. */
static bool choose_chunk(struct preservation *preservation)
{
    struct extent *rest = &preservation->rest, *chunk = &preservation->chunk;
    const struct snapshot *snapshot;

    while (rest->len_bytes > 0) {
        bool is_lacked = false;

        *chunk = *rest;
        TAILQ_FOREACH (snapshot, &preservation->tracker->snapshots, link) {
            if (snapshot->state == SNAPSHOT_FROZEN && !extent_trim_to_edge(chunk, snapshot->kept))
                is_lacked = true;
        }
        if (is_lacked) {
            chunk->len_bytes =
                min_u64(chunk->len_bytes, CHUNK_BYTES - chunk->at_bytes % CHUNK_BYTES);
            return true;
        }
        *rest = (struct extent){ extent_end(*chunk), rest->len_bytes - chunk->len_bytes };
    }
    return false;
}

static void go_on(struct deferred *step)
{
    struct preservation *preservation = CONTAINER_OF(step, struct preservation, step);
    struct device *lasting = preservation->tracker->lun->lasting;
    struct io *io = &preservation->io;

    if (!choose_chunk(preservation)) {
        end(preservation);
        return;
    }
    if (lasting->info.thin && lasting->info.holes_read_zero &&
        preservation->rest.len_bytes > CHUNK_BYTES &&
        preservation->rest.at_bytes >= preservation->mapped_until) {
        *io = io_past_locks(IO_MAP, lasting, preservation->rest, was_mapped);
        io->map.runs = preservation->runs;
        io->map.capacity = MAP_RUNS;
    } else {
        preservation->data = aligned_alloc(4096, round_up(preservation->chunk.len_bytes, 4096));
        if (!preservation->data) {
            give_up(preservation, "out of memory");
            return;
        }
        *io = io_past_locks(IO_READ, lasting, preservation->chunk, was_read);
        io->data = preservation->data;
    }
    preservation->in_flight++;
    device_submit(lasting, io);
}

/* The one that a write to @range has to wait for. NULL when out of memory. */
static struct preservation *preservation_for(struct tracker *tracker, struct extent range)
{
    struct preservation *preservation;

    TAILQ_FOREACH (preservation, &tracker->preservations, link) {
        if (ranges_overlap(range.at_bytes, range.len_bytes, preservation->rest.at_bytes,
                           preservation->rest.len_bytes))
            return preservation;
    }
    preservation = malloc(sizeof(*preservation));
    if (!preservation)
        return NULL;
    *preservation =
        (struct preservation){ .table = tracker->table, .tracker = tracker, .rest = range };
    tracker->table->busy++;
    TAILQ_INSERT_TAIL(&tracker->preservations, preservation, link);
    activate_waiting(tracker);
    return preservation;
}

bool copy_before_write(struct tracker *tracker, struct extent range, bool is_to_lun)
{
    const struct snapshot *snapshot;
    bool is_lacked = false;

    TAILQ_FOREACH (snapshot, &tracker->snapshots, link)
        is_lacked |= lacks(snapshot, range);
    if (!is_lacked)
        return true;

    struct preservation *preservation = preservation_for(tracker, range);

    if (!preservation)
        lose_snapshots_lacking(tracker, range, "out of memory");
    else if (!is_to_lun)
        start_clock(preservation);
    return !preservation;
}

void copy_before_write_stop(struct tracker *tracker)
{
    struct preservation *preservation, *next;

    TAILQ_FOREACH_SAFE (preservation, &tracker->preservations, link, next)
        end(preservation);
}
