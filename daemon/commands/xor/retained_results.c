#include "daemon/commands/xor/retained_results.h"

#include "daemon/commands/block/block_limits.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* What ISA-L wants of a buffer. */
#define DATA_ALIGNMENT 64

struct xor_result {
    TAILQ_ENTRY(xor_result) link;
    struct itl_nexus *itl;
    uint64_t lba, blocks, unread_blocks;
    uint32_t block_len;
    bool kept; /* until then it belongs to a running command */
    uint8_t *data;
    bool was_read[];
};

static uint64_t bytes_in_all;

static bool has_room(const struct command *command, uint64_t bytes)
{
    size_t own_count = 1;
    uint64_t own_bytes = bytes;
    const struct xor_result *result;

    for (struct unit *unit = NULL; (unit = server_next_unit(command->services->server, unit));) {
        for (struct itl_nexus *itl = NULL; (itl = unit_next_itl(unit, itl));) {
            if (itl->nexus != command->nexus)
                continue;
            TAILQ_FOREACH (result, &itl->xor_results, link) {
                own_count++;
                own_bytes += result->blocks * result->block_len;
            }
        }
    }
    return own_count <= XOR_RETAINED_MAX_RESULTS_PER_NEXUS &&
           own_bytes <= XOR_RETAINED_MAX_BYTES_PER_NEXUS &&
           bytes_in_all + bytes <= XOR_RETAINED_MAX_BYTES;
}

struct xor_result *xor_result_reserve(const struct command *command, uint64_t lba, uint64_t blocks)
{
    uint32_t block_len = command->device->info.block_len;
    uint64_t bytes = blocks * block_len;
    if (!has_room(command, bytes))
        return NULL;

    struct xor_result *result = calloc(1, sizeof(*result) + blocks * sizeof(result->was_read[0]));
    uint8_t *data = aligned_alloc(DATA_ALIGNMENT, round_up(bytes, DATA_ALIGNMENT));
    if (!result || !data) {
        free(result);
        free(data);
        return NULL;
    }
    result->itl = command->itl;
    result->lba = lba;
    result->blocks = result->unread_blocks = blocks;
    result->block_len = block_len;
    result->data = data;
    TAILQ_INSERT_TAIL(&command->itl->xor_results, result, link);
    bytes_in_all += bytes;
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
    TAILQ_REMOVE(&result->itl->xor_results, result, link);
    if (keep) {
        result->kept = true;
        TAILQ_INSERT_TAIL(&result->itl->xor_results, result, link);
        return;
    }
    bytes_in_all -= result->blocks * result->block_len;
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
static struct xor_result *best_match(const struct command *command, uint64_t lba, uint64_t blocks)
{
    struct xor_result *result, *wider = NULL;

    TAILQ_FOREACH (result, &command->itl->xor_results, link) {
        if (result->block_len != command->device->info.block_len || !offers(result, lba, blocks))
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
    struct xor_result *result = best_match(command, lba, blocks);
    if (!result)
        return false;

    uint64_t first = lba - result->lba;
    memcpy(out, result->data + first * result->block_len, blocks * result->block_len);
    memset(result->was_read + first, true, blocks);
    result->unread_blocks -= blocks;
    if (result->unread_blocks == 0)
        xor_result_end(result, false);
    return true;
}

void xor_results_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    struct xor_result *result, *next;

    TAILQ_FOREACH_SAFE (result, &itl->xor_results, link, next) {
        if (result->kept)
            xor_result_end(result, false);
    }
    assert(reason != FORGET_NEXUS || TAILQ_EMPTY(&itl->xor_results));
}
