/* Payload buffers, pooled under one memory budget.
 *
 * Hosts' commands and copies may each take three quarters of the budget, so neither can starve
 * the other. To rule out deadlock, whoever holds a buffer waits only for one of a later share,
 * and nobody waits for a buffer while holding a range of a device. */
#pragma once

#include "transports/support/loop.h"

#define BUFFER_MAX_BYTES (16 * MIB)
#define BUFFER_MIN_BUDGET (4 * BUFFER_MAX_BYTES)

enum buffer_share {
    SHARE_HOSTS,
    SHARE_COPIES,
    SHARE_COUNT
};

struct buffer_pool;

struct buffer {
    uint8_t *data; /* page-aligned, and not cleared between users */
    size_t size;   /* a power of two, at least what was asked for */

    struct buffer_pool *pool;
    enum buffer_share share;
    LIST_ENTRY(buffer) link;
    TAILQ_ENTRY(buffer) by_age;
};

/* Zero it before first use. */
struct buffer_wait {
    TAILQ_ENTRY(buffer_wait) link;
    struct buffer_pool *pool; /* set while waiting */
    enum buffer_share share;
    size_t size;
    void (*granted)(struct buffer_wait *, struct buffer *);
};

struct buffer_pool *buffer_pool_new(struct loop *loop, size_t budget_bytes);
void buffer_pool_free(struct buffer_pool *pool);
void buffer_pool_set_budget(struct buffer_pool *pool, size_t budget_bytes);
size_t buffer_pool_in_use(const struct buffer_pool *pool);
/* What is in use, and the spares. */
size_t buffer_pool_mapped(const struct buffer_pool *pool);

/* NULL if the buffer cannot be had at once, or others are waiting for theirs. */
struct buffer *buffer_try(struct buffer_pool *pool, enum buffer_share share, size_t size);
/* Calls @granted later, in order of arrival; with NULL if the system is out of memory. */
void buffer_await(struct buffer_pool *pool, enum buffer_share share, size_t size,
                  struct buffer_wait *wait, void (*granted)(struct buffer_wait *, struct buffer *));
/* After this @granted does not run. Harmless when not waiting. */
void buffer_wait_cancel(struct buffer_wait *wait);
/* Accepts NULL. */
void buffer_release(struct buffer *buffer);
