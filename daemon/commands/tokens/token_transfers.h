/* Lays a token's data over the ranges of a WRITE USING TOKEN, as transfers for the engine. */
#pragma once

#include "copyengine/plan.h"
#include "daemon/commands/tokens/lists.h"

/* Each transfer ends a range of one list or the other, but for one that fills the last block. */
#define PLAN_MAX_TRANSFERS (2 * TOKEN_MAX_RANGES + 1)

struct disk_ranges {
    struct device *device;
    const struct range_list *list;
};

struct token_plan {
    struct transfer transfers[PLAN_MAX_TRANSFERS];
    struct location sources[PLAN_MAX_TRANSFERS];
    size_t count;
    /* Whole blocks of the destination; less than its ranges if data is short. */
    uint64_t total_bytes;
};

/* @out must be zeroed. @skip_bytes is less than the source's total. */
void plan_token_copy(struct token_plan *out, struct disk_ranges source, uint64_t skip_bytes,
                     struct disk_ranges destination);
/* The first transfer that the engine would run backwards, as its two disks may be one, or NULL.
 * Cut short, it would have no progress to show, and if the disks are one it would lose data. */
const struct transfer *plan_backward_transfer(const struct token_plan *plan);
void plan_zeros(struct token_plan *out, struct disk_ranges destination);
