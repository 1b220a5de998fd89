#include "transports/support/buffers.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/mman.h>

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#else
#define ASAN_POISON_MEMORY_REGION(data, size) ((void)0)
#define ASAN_UNPOISON_MEMORY_REGION(data, size) ((void)0)
#endif

#define SMALLEST_BYTES (4 * KIB)
#define SIZE_CLASSES 13
#define HUGE_PAGE_BYTES (2 * MIB)
#define SMALLEST_SHARING_BYTES (256 * KIB)
/* Beyond the most that was ever in use, so that a mix of sizes does not map and unmap in turn. */
#define SPARE_MARGIN_BYTES (4 * MIB)

struct buffer_pool {
    struct loop *loop;
    size_t budget_bytes, spare_bytes, peak_used_bytes;
    size_t used_bytes[SHARE_COUNT];
    /* Last in, first out: the buffer that was just used is still in the processor's cache. */
    LIST_HEAD(, buffer) spare[SIZE_CLASSES];
    TAILQ_HEAD(, buffer) spare_by_age;
    TAILQ_HEAD(, buffer_wait) waiting[SHARE_COUNT];
    struct deferred granting;
};

static unsigned size_class(size_t size)
{
    assert(size <= BUFFER_MAX_BYTES);
    unsigned index = 0;
    while (SMALLEST_BYTES << index < size)
        index++;
    return index;
}

static size_t buffer_size_for(size_t size)
{
    return SMALLEST_BYTES << size_class(size);
}

static void take_spare(struct buffer_pool *pool, struct buffer *buffer)
{
    LIST_REMOVE(buffer, link);
    TAILQ_REMOVE(&pool->spare_by_age, buffer, by_age);
    pool->spare_bytes -= buffer->size;
    ASAN_UNPOISON_MEMORY_REGION(buffer->data, buffer->size);
}

static void trim_spares(struct buffer_pool *pool, size_t keep_bytes)
{
    struct buffer *buffer, *next;
    TAILQ_FOREACH_SAFE (buffer, &pool->spare_by_age, by_age, next) {
        if (pool->spare_bytes <= keep_bytes)
            break;
        take_spare(pool, buffer);
        munmap(buffer->data, buffer->size);
        free(buffer);
    }
}

static size_t unused_budget(const struct buffer_pool *pool)
{
    return pool->budget_bytes - min_u64(pool->budget_bytes, buffer_pool_in_use(pool));
}

static void add_spare(struct buffer_pool *pool, struct buffer *buffer)
{
    pool->spare_bytes += buffer->size;
    ASAN_POISON_MEMORY_REGION(buffer->data, buffer->size);
    LIST_INSERT_HEAD(&pool->spare[size_class(buffer->size)], buffer, link);
    TAILQ_INSERT_TAIL(&pool->spare_by_age, buffer, by_age);
}

/* Mapped rather than taken from the heap, so that what is trimmed goes back to the system. */
static uint8_t *map_memory(size_t len)
{
    size_t slack = len >= HUGE_PAGE_BYTES ? HUGE_PAGE_BYTES : 0;
    uint8_t *start =
        mmap(NULL, len + slack, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        return NULL;
    if (slack == 0)
        return start;
    size_t lead = round_up((uintptr_t)start, HUGE_PAGE_BYTES) - (uintptr_t)start;
    if (lead > 0)
        munmap(start, lead);
    munmap(start + lead + len, slack - lead);
    madvise(start + lead, len, MADV_HUGEPAGE);
    return start + lead;
}

static void make_room(struct buffer_pool *pool, size_t len)
{
    size_t used_bytes = buffer_pool_in_use(pool) + len;
    size_t most_bytes = max_u64(pool->peak_used_bytes, used_bytes) + SPARE_MARGIN_BYTES;
    trim_spares(pool, min_u64(most_bytes, pool->budget_bytes) - used_bytes);
}

/* Buffers of the sizes that copies use come a huge page at a time, which speeds up socket I/O. */
static void map_spares(struct buffer_pool *pool, size_t size)
{
    bool shares_page = size >= SMALLEST_SHARING_BYTES && unused_budget(pool) >= HUGE_PAGE_BYTES;
    size_t len = shares_page ? max_u64(size, HUGE_PAGE_BYTES) : size;
    make_room(pool, len);
    uint8_t *memory = map_memory(len);
    for (size_t at = 0; memory && at < len; at += size) {
        struct buffer *buffer = calloc(1, sizeof(*buffer));
        if (!buffer) {
            munmap(memory + at, len - at);
            return;
        }
        *buffer = (struct buffer){ .data = memory + at, .size = size, .pool = pool };
        add_spare(pool, buffer);
    }
}

static bool has_room(const struct buffer_pool *pool, enum buffer_share share, size_t size)
{
    size = buffer_size_for(size);
    return size <= unused_budget(pool) &&
           pool->used_bytes[share] + size <= pool->budget_bytes / 4 * 3;
}

static struct buffer *obtain(struct buffer_pool *pool, enum buffer_share share, size_t size)
{
    if (LIST_EMPTY(&pool->spare[size_class(size)]))
        map_spares(pool, buffer_size_for(size));
    struct buffer *buffer = LIST_FIRST(&pool->spare[size_class(size)]);
    if (!buffer)
        return NULL;
    take_spare(pool, buffer);
    buffer->share = share;
    pool->used_bytes[share] += buffer->size;
    pool->peak_used_bytes = max_u64(pool->peak_used_bytes, buffer_pool_in_use(pool));
    return buffer;
}

static void grant_waiting(struct deferred *call)
{
    struct buffer_pool *pool = CONTAINER_OF(call, struct buffer_pool, granting);
    for (enum buffer_share share = 0; share < SHARE_COUNT; share++) {
        struct buffer_wait *wait;
        while ((wait = TAILQ_FIRST(&pool->waiting[share])) && has_room(pool, share, wait->size)) {
            TAILQ_REMOVE(&pool->waiting[share], wait, link);
            wait->pool = NULL;
            wait->granted(wait, obtain(pool, share, wait->size));
        }
    }
}

static void grant_soon(struct buffer_pool *pool)
{
    for (enum buffer_share share = 0; share < SHARE_COUNT; share++)
        if (!TAILQ_EMPTY(&pool->waiting[share]))
            loop_defer(pool->loop, &pool->granting, grant_waiting);
}

struct buffer_pool *buffer_pool_new(struct loop *loop, size_t budget_bytes)
{
    struct buffer_pool *pool = calloc(1, sizeof(*pool));
    if (!pool)
        return NULL;
    pool->loop = loop;
    TAILQ_INIT(&pool->spare_by_age);
    for (enum buffer_share share = 0; share < SHARE_COUNT; share++)
        TAILQ_INIT(&pool->waiting[share]);
    buffer_pool_set_budget(pool, budget_bytes);
    return pool;
}

void buffer_pool_free(struct buffer_pool *pool)
{
    if (!pool)
        return;
    deferred_cancel(&pool->granting);
    trim_spares(pool, 0);
    free(pool);
}

void buffer_pool_set_budget(struct buffer_pool *pool, size_t budget_bytes)
{
    pool->budget_bytes = max_u64(budget_bytes, BUFFER_MIN_BUDGET);
    trim_spares(pool, unused_budget(pool));
    grant_soon(pool);
}

size_t buffer_pool_in_use(const struct buffer_pool *pool)
{
    return pool->used_bytes[SHARE_HOSTS] + pool->used_bytes[SHARE_COPIES];
}

size_t buffer_pool_mapped(const struct buffer_pool *pool)
{
    return buffer_pool_in_use(pool) + pool->spare_bytes;
}

struct buffer *buffer_try(struct buffer_pool *pool, enum buffer_share share, size_t size)
{
    if (!TAILQ_EMPTY(&pool->waiting[share]) || !has_room(pool, share, size))
        return NULL;
    return obtain(pool, share, size);
}

void buffer_await(struct buffer_pool *pool, enum buffer_share share, size_t size,
                  struct buffer_wait *wait, void (*granted)(struct buffer_wait *, struct buffer *))
{
    assert(!wait->pool);
    *wait = (struct buffer_wait){ .pool = pool, .share = share, .size = size, .granted = granted };
    TAILQ_INSERT_TAIL(&pool->waiting[share], wait, link);
    grant_soon(pool);
}

void buffer_wait_cancel(struct buffer_wait *wait)
{
    struct buffer_pool *pool = wait->pool;
    if (!pool)
        return;
    TAILQ_REMOVE(&pool->waiting[wait->share], wait, link);
    wait->pool = NULL;
    grant_soon(pool);
}

void buffer_release(struct buffer *buffer)
{
    if (!buffer)
        return;
    struct buffer_pool *pool = buffer->pool;
    pool->used_bytes[buffer->share] -= buffer->size;
    add_spare(pool, buffer);
    trim_spares(pool, unused_budget(pool));
    grant_soon(pool);
}
