#include "tests/bench/pump.h"

#include <stdlib.h>

#include "tests/lib/fixtures/fixtures.h"

/* Above any count of chunks, so that multiplying by it permutes them. */
#define SHUFFLE_PRIME UINT64_C(2654435761)

struct progress {
    const struct pump *pump;
    uint64_t chunk_count, begun, finished;
};

struct slot {
    struct progress *progress;
    uint64_t lba;
    size_t reads_left;
    struct scsi_iovec buffers[PUMP_MAX_SOURCES];
};

static void begin_chunk(struct slot *slot);

static void finish_chunk(struct slot *slot)
{
    slot->progress->finished++;
    begin_chunk(slot);
}

static void on_written(struct iscsi_context *iscsi, int status, void *task, void *context)
{
    require_good(iscsi, status, task);
    scsi_free_scsi_task(task);
    finish_chunk(context);
}

static void write_chunk(struct slot *slot)
{
    const struct pump *pump = slot->progress->pump;
    const struct host *host = pump->destination;

    if (!iscsi_write16_iov_task(host->iscsi, host->lun, slot->lba, NULL, pump->chunk_bytes,
                                BLOCK_LEN, 0, 0, 0, 0, 0, on_written, slot, slot->buffers, 1))
        fixture_fail("cannot write: %s", iscsi_get_error(host->iscsi));
}

static void on_read(struct iscsi_context *iscsi, int status, void *task, void *context)
{
    struct slot *slot = context;

    require_good(iscsi, status, task);
    scsi_free_scsi_task(task);
    if (--slot->reads_left > 0)
        return;
    if (slot->progress->pump->destination)
        write_chunk(slot);
    else
        finish_chunk(slot);
}

static void begin_chunk(struct slot *slot)
{
    struct progress *progress = slot->progress;
    const struct pump *pump = progress->pump;

    if (progress->begun == progress->chunk_count)
        return;
    uint64_t chunk = progress->begun++;
    if (pump->scattered)
        chunk = chunk * SHUFFLE_PRIME % progress->chunk_count;
    slot->lba = chunk * pump->chunk_bytes / BLOCK_LEN;
    if (pump->image)
        slot->buffers[0].iov_base = pump->image + chunk * pump->chunk_bytes;

    slot->reads_left = pump->source_count;
    for (size_t i = 0; i < pump->source_count; i++) {
        const struct host *host = pump->sources[i];

        if (!iscsi_read16_iov_task(host->iscsi, host->lun, slot->lba, pump->chunk_bytes, BLOCK_LEN,
                                   0, 0, 0, 0, 0, on_read, slot, &slot->buffers[i], 1))
            fixture_fail("cannot read: %s", iscsi_get_error(host->iscsi));
    }
    if (pump->source_count == 0)
        write_chunk(slot);
}

void pump_run(const struct pump *pump, uint64_t len)
{
    struct progress progress = { .pump = pump, .chunk_count = len / pump->chunk_bytes };
    struct host *hosts[PUMP_MAX_SOURCES + 1];
    size_t host_count = 0;
    struct slot *slots = calloc(pump->depth, sizeof(*slots));
    uint8_t *memory = calloc((size_t)pump->depth * PUMP_MAX_SOURCES, pump->chunk_bytes);

    if (!slots || !memory)
        fixture_fail("out of memory");
    for (size_t i = 0; i < pump->source_count; i++)
        hosts[host_count++] = pump->sources[i];
    if (pump->destination)
        hosts[host_count++] = pump->destination;

    for (size_t i = 0; i < pump->depth; i++) {
        slots[i].progress = &progress;
        for (size_t k = 0; k < PUMP_MAX_SOURCES; k++)
            slots[i].buffers[k] = (struct scsi_iovec){
                .iov_base = memory + (i * PUMP_MAX_SOURCES + k) * pump->chunk_bytes,
                .iov_len = pump->chunk_bytes,
            };
        begin_chunk(&slots[i]);
    }
    while (progress.finished < progress.chunk_count)
        hosts_wait(hosts, host_count);
    free(memory);
    free(slots);
}
