/* A chunk is the part of a step that moves through one buffer. Its owner takes it through
 *
 *     PLANNED -> chunk_read() -> READING -> READ -> chunk_write() -> WRITING -> ENDED
 *
 * and may end it from PLANNED or READ instead. In READING and WRITING it has requests in flight,
 * and moves on by itself. It knows nothing of other chunks: order.h says when it may start. */
#pragma once

#include "copyengine/pipeline/tape.h"
#include "transports/device/update.h"

/* More sources than this are read in batches, each folded into the first slice of the buffer. */
#define CHUNK_MAX_SLICES 8

enum chunk_kind {
    CHUNK_DATA,
    CHUNK_ZEROS,
    CHUNK_EQUAL, /* a hole on both sides of a comparison */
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

/* The part of a chunk's buffer that one source is read into. */
struct slice {
    struct io io;
    struct chunk *chunk;
    struct location location;
    uint8_t *data; /* the first byte that is wanted, which may lie inside a block */
    uint64_t got_bytes;
};

/* What the chunks of one copy share. */
struct chunk_owner {
    struct copy_options options;
    struct copy_progress progress; /* chunks count their requests here */
    /* @chunk has reached READ or ENDED, perhaps inside the call that started the stage, or it is
     * PLANNED and has got something that it waited for. Must not free it. */
    void (*notify)(struct chunk *chunk);
};

struct chunk {
    TAILQ_ENTRY(chunk) link;
    struct chunk_owner *owner;
    uint64_t sequence;
    enum chunk_kind kind;
    enum chunk_state state;
    struct step step;
    uint64_t offset, len_bytes; /* in the step; a failed read shortens it to what can be written */
    bool must_follow; /* the chunks before it have left the destination in no state to stop in */
    bool unmaps;      /* so the time that it takes says nothing of its length */
    bool cancelled;

    /* How it went. An offload that the array declined ends well, with no length. */
    uint64_t done_bytes; /* from its start: written, or found to be equal */
    uint64_t bytes_by_method[METHOD_COUNT];
    uint64_t skipped_bytes;  /* what a salvage could not read, after @len_bytes */
    struct extent bad;       /* in the chunk: the part of that which is known to be unreadable */
    enum tape_object object; /* what CHUNK_TAPE_OBJECT has met */
    enum copy_ending ending; /* COPY_DONE unless the copy has to end here */
    enum reply_origin failed_origin;
    struct device *failed_device;
    struct io failed_io;

    /* See admission.h. */
    struct fair_queue *queue;
    uint64_t cost_bytes, generation;
    uint64_t work_bytes; /* what it asks of the destination, as if it were a plain write */
    bool paced, admitted;
    struct buffer *buffer;

    uint8_t *data;
    uint64_t write_end; /* the write in flight is from @done_bytes to here */
    unsigned write_count;
    struct io write;
    struct update update;
    size_t sources_begun, batch_slices, reads_pending;
    size_t slice_count, slice_bytes;
    struct slice slices[];
};

TAILQ_HEAD(chunk_list, chunk);

/* The whole blocks that cover some bytes of a disk. */
struct block_span {
    uint64_t lba, blocks;
    size_t lead_bytes, bytes;
};

struct block_span block_span(const struct location *location, uint64_t len_bytes);

/* NULL when out of memory. */
struct chunk *chunk_new(const struct step *step, enum chunk_kind kind, uint64_t offset,
                        uint64_t len);
/* Whether its step is so long that its data should pass any cache by. */
bool chunk_is_uncached(const struct chunk *chunk);
size_t chunk_buffer_bytes(const struct chunk *chunk);
struct location chunk_source(const struct chunk *chunk, size_t index);
struct location chunk_destination(const struct chunk *chunk);

/* The two stages, in reading.c and writing.c. */
void chunk_read(struct chunk *chunk);
void chunk_write(struct chunk *chunk);
/* Asks its requests to end early. It still reaches the end of the stage that it is in. */
void chunk_cancel(struct chunk *chunk);
/* Ends a stage, or a chunk that is between stages, and tells the owner. */
void chunk_reach(struct chunk *chunk, enum chunk_state state);
/* Tells the copy's caller of the bytes from @start to @end of the chunk, if there are any. */
void chunk_report(const struct chunk *chunk, enum range_status status, uint64_t start,
                  uint64_t end);
/* Counts a request that has ended, and makes a fault the chunk's ending. */
void chunk_note_io(struct chunk *chunk, enum reply_origin origin, struct device *device,
                   const struct io *io);
