/* A running copy, as the files of this folder share it. */
#pragma once

#include "copyengine/pipeline/lane.h"
#include "copyengine/pipeline/splitter.h"

#define NO_SEQUENCE UINT64_MAX

struct engine {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct lanes lanes;
    size_t copy_count;
    TAILQ_HEAD(copy_list, copy) tape_copies; /* in order of arrival */
};

struct copy {
    struct engine *engine;
    struct plan *plan;
    struct copy_options options;
    struct deferred pump;
    TAILQ_ENTRY(copy) tape_link;
    bool has_drives, cancelled, winding_down;

    /* Planning. */
    struct splitter splitter;
    struct lane *lane; /* of the step being cut */
    struct io map;
    bool mapping;
    uint64_t next_sequence;
    uint64_t start_ns, backlog_bytes, worked_bytes; /* in the chunks' work_bytes */

    /* The chunks, in order. Each stage has a cursor, which is NULL when nothing waits for it. */
    TAILQ_HEAD(chunk_list, chunk) chunks;
    struct chunk *next_to_read, *next_to_write;
    size_t chunk_count;
    uint64_t unread_bytes;

    /* What the next chunk to read may be waiting for. */
    struct timer pace;
    uint64_t pace_ns;
    struct rider rider;
    struct buffer_wait buffer_wait;

    /* The earliest ending so far: chunks before it still finish, and later ones are dropped. */
    uint64_t end_sequence;
    size_t end_segment;
    struct copy_result end;

    struct copy_progress progress;
    uint64_t out_of_order_bytes;
    bool has_result;
    struct copy_result result;
};

/* copy.c: the pump. */
void copy_wake(struct copy *copy);
void copy_chunk_moved_on(struct chunk *chunk, enum chunk_state state);

/* planning.c. Returns whether it added a chunk or came to an end. */
bool copy_plan_ahead(struct copy *copy);

/* admission.c. Returns whether @chunk, the next to read, has all that it needs. */
bool copy_admit(struct copy *copy, struct chunk *chunk);
void copy_on_admitted(struct rider *rider);
/* Gives back what @chunk holds or waits for. */
void copy_dismiss(struct copy *copy, struct chunk *chunk);

/* ending.c. These two return the result to fill in, or NULL if an earlier ending stands. */
struct copy_result *copy_end_at(struct chunk *chunk, enum copy_ending ending);
struct copy_result *copy_end_plan(struct copy *copy, size_t segment, enum copy_ending ending);
void copy_io_failed(struct chunk *chunk, enum reply_origin origin, struct device *device,
                    const struct io *io);
void result_set_failure(struct copy_result *result, enum reply_origin origin, struct device *device,
                        const struct io *io);
void copy_count_io(struct copy *copy, const struct io *io);
/* For each chunk that has ended, in order. */
void copy_count_chunk(struct copy *copy, const struct chunk *chunk);
/* Once no chunk is left: turns the ending into the result, unless a failure is there already. */
void copy_conclude(struct copy *copy);

/* engine.c. */
void engine_queue_for_drives(struct copy *copy);
bool engine_drives_free(const struct copy *copy);
void engine_release_drives(struct copy *copy);
