/* A chunk is the piece of a step that moves through one buffer: it reads all its sources, and then
 * writes. */
#pragma once

#include "copyengine/plan.h"
#include "transports/device/update.h"

/* More sources than this are read in batches, each folded into the first slice of the buffer. */
#define CHUNK_MAX_SLICES 8

enum chunk_kind {
    CHUNK_DATA,
    CHUNK_ZEROS,
    CHUNK_OFFLOAD,
    CHUNK_COMMAND,
    CHUNK_TAPE_OBJECT, /* becomes CHUNK_DATA, or a command that writes a filemark */
};

enum chunk_state {
    CHUNK_PLANNED,
    CHUNK_READING,
    CHUNK_READ,
    CHUNK_WRITING,
    CHUNK_ENDED,
};

struct slice {
    struct io io;
    struct chunk *chunk;
    struct location location;
    uint8_t *data; /* the first byte that is wanted, which may lie inside a block */
    uint64_t got_bytes;
};

struct chunk {
    TAILQ_ENTRY(chunk) link;
    struct copy *copy;
    uint64_t sequence;
    enum chunk_kind kind;
    enum chunk_state state;
    struct step step;
    uint64_t offset, len_bytes; /* in the step; a failed read shortens it to what can be written */
    uint64_t written_bytes;
    enum copy_method method;
    bool must_follow; /* the chunks before it have left the destination in no state to stop in */
    bool cancelled;

    struct lane *lane;
    uint64_t lane_bytes, lane_ticket;
    uint64_t work_bytes; /* what it asks of the destination, as if it were a plain write */
    bool paced, admitted;
    struct buffer *buffer;
    size_t slice_bytes;
    uint8_t *data;

    struct io write;
    struct update update;
    size_t sources_begun, batch_slices, reads_pending;
    size_t slice_count;
    struct slice slices[];
};

/* The whole blocks that cover some bytes of a disk. */
struct block_span {
    uint64_t lba, blocks;
    size_t lead_bytes, bytes;
};

/* NULL when out of memory. */
struct chunk *chunk_new(const struct step *step, enum chunk_kind kind, uint64_t offset,
                        uint64_t len);
size_t chunk_buffer_bytes(const struct chunk *chunk);
struct location chunk_source(const struct chunk *chunk, size_t index);
struct location chunk_destination(const struct chunk *chunk);
struct block_span block_span(const struct location *location, uint64_t len_bytes);
/* Asks its requests to end early. It still reaches the end of the stage that it is in. */
void chunk_cancel(struct chunk *chunk);

/* These lead to CHUNK_READ and CHUNK_ENDED, now or later, by way of copy_chunk_moved_on(). */
void chunk_read(struct chunk *chunk);
void chunk_write(struct chunk *chunk);

/* Whether a chunk that comes before it, and has not ended, is in the way. */
bool chunk_read_must_wait(const struct chunk *chunk);
bool chunk_write_must_wait(const struct chunk *chunk);
/* Whether @chunk has yet to do something that a read of these bytes would see. */
bool chunk_affects_read(const struct chunk *chunk, const struct location *location,
                        uint64_t len_bytes);
