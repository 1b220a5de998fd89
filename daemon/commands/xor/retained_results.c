#include "daemon/commands/xor/retained_results.h"

#include "daemon/commands/block/block_limits.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* What ISA-L wants of a buffer. */
#define DATA_ALIGNMENT 64

struct xor_result {
    TAILQ_ENTRY(xor_result) link;
    struct xor_results *owner;
    uint64_t lba, blocks, unread_blocks;
    uint32_t block_len;
    bool kept; /* until then it belongs to a running command */
    uint8_t *data;
    bool was_read[];
};

struct xor_results {
    TAILQ_HEAD(, xor_result) list; /* in the order in which they were kept */
    size_t count;
    uint64_t bytes;
};

static bool has_room(const struct command *command, uint64_t bytes)
{
    size_t own_count = 1;
    uint64_t own_bytes = bytes, all_bytes = bytes;

    for (struct unit *unit = NULL; (unit = server_next_unit(command->services->server, unit));) {
        for (struct itl_nexus *itl = NULL; (itl = unit_next_itl(unit, itl));) {
            if (!itl->xor_results)
                continue;
            all_bytes += itl->xor_results->bytes;
            if (itl->nexus == command->nexus) {
                own_count += itl->xor_results->count;
                own_bytes += itl->xor_results->bytes;
            }
        }
    }
    return own_count <= XOR_RETAINED_MAX_RESULTS_PER_NEXUS &&
           own_bytes <= XOR_RETAINED_MAX_BYTES_PER_NEXUS && all_bytes <= XOR_RETAINED_MAX_BYTES;
}

static struct xor_results *results_of(struct itl_nexus *itl)
{
    if (!itl->xor_results) {
        itl->xor_results = calloc(1, sizeof(*itl->xor_results));
        if (itl->xor_results)
            TAILQ_INIT(&itl->xor_results->list);
    }
    return itl->xor_results;
}

struct xor_result *xor_result_reserve(const struct command *command, uint64_t lba, uint64_t blocks)
{
    uint32_t block_len = command->device->info.block_len;
    uint64_t bytes = blocks * block_len;
    struct xor_results *results = results_of(command->itl);
    if (!results || !has_room(command, bytes))
        return NULL;

    struct xor_result *result = calloc(1, sizeof(*result) + blocks * sizeof(result->was_read[0]));
    uint8_t *data = aligned_alloc(DATA_ALIGNMENT, round_up(bytes, DATA_ALIGNMENT));
    if (!result || !data) {
        free(result);
        free(data);
        return NULL;
    }
    result->owner = results;
    result->lba = lba;
    result->blocks = result->unread_blocks = blocks;
    result->block_len = block_len;
    result->data = data;
    TAILQ_INSERT_TAIL(&results->list, result, link);
    results->count++;
    results->bytes += bytes;
    return result;
}

uint8_t *xor_result_data(struct xor_result *result)
{
    return result->data;
}

void xor_result_end(struct xor_result *result, bool keep)
{
    if (!result)
        return;
    TAILQ_REMOVE(&result->owner->list, result, link);
    if (keep) {
        result->kept = true;
        TAILQ_INSERT_TAIL(&result->owner->list, result, link);
        return;
    }
    result->owner->count--;
    result->owner->bytes -= result->blocks * result->block_len;
    free(result->data);
    free(result);
}

static bool offers(const struct xor_result *result, uint64_t lba, uint64_t blocks)
{
    return result->kept && lba >= result->lba &&
           range_fits(lba - result->lba, blocks, result->blocks) &&
           !memchr(result->was_read + (lba - result->lba), true, blocks);
}

/* The oldest result for just that range, or else the oldest that contains it. */
static struct xor_result *best_match(struct xor_results *results, uint64_t lba, uint64_t blocks,
                                     uint32_t block_len)
{
    struct xor_result *result, *wider = NULL;

    TAILQ_FOREACH (result, &results->list, link) {
        if (result->block_len != block_len || !offers(result, lba, blocks))
            continue;
        if (result->blocks == blocks)
            return result;
        if (!wider)
            wider = result;
    }
    return wider;
}

bool xor_results_take(const struct command *command, uint64_t lba, uint64_t blocks, uint8_t *out)
{
    struct xor_results *results = command->itl->xor_results;
    uint32_t block_len = command->device->info.block_len;
    struct xor_result *result = results ? best_match(results, lba, blocks, block_len) : NULL;
    if (!result)
        return false;

    uint64_t first = lba - result->lba;
    memcpy(out, result->data + first * block_len, blocks * block_len);
    memset(result->was_read + first, true, blocks);
    result->unread_blocks -= blocks;
    if (result->unread_blocks == 0)
        xor_result_end(result, false);
    return true;
}

void xor_results_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    struct xor_results *results = itl->xor_results;
    struct xor_result *result, *next;

    if (!results)
        return;
    TAILQ_FOREACH_SAFE (result, &results->list, link, next) {
        if (result->kept)
            xor_result_end(result, false);
    }
    if (reason == FORGET_NEXUS) {
        assert(results->count == 0);
        free(results);
        itl->xor_results = NULL;
    }
}
