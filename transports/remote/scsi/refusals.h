/* What a unit has refused of the optional commands, bits and sizes that we send.
 *
 * Arrays refuse with all kinds of sense, so any error of a fast way counts as a refusal, except
 * those that no other way would cure. A request keeps its own copy while it tries plainer ways, and
 * the unit's record learns from it only once one of those has worked. */
#pragma once

#include "transports/remote/link/link.h"

enum feature {
    FEATURE_FUA,
    FEATURE_LONG_CDB,
    FEATURE_FLUSH_10,
    FEATURE_FLUSH, /* it is sent all the same: the unit may get a cache later */
    FEATURE_WRITE_SAME,
    FEATURE_UNMAP,
    FEATURE_LBA_STATUS,
    FEATURE_XPWRITE,
    FEATURE_COPY,
    FEATURE_COUNT
};

enum size_limit {
    LIMIT_TRANSFER,
    LIMIT_WRITE_SAME,
    LIMIT_UNMAP,
    LIMIT_COUNT
};

/* Start from zeros. */
struct refusals {
    bool refused[FEATURE_COUNT];
    uint32_t max_blocks[LIMIT_COUNT]; /* 0 while no size was refused */
};

/* Rules out the way in which @command, for @blocks blocks of @block_len bytes, was refused. Returns
 * false if there is nothing to rule out. Transfers of @proven_blocks have worked before. */
bool refusals_learn(struct refusals *refusals, const struct link_command *command, uint64_t blocks,
                    uint32_t block_len, uint32_t proven_blocks);

/* Adds @more. With a @device_name it logs what is new, and @reply as the cause. */
void refusals_merge(struct refusals *refusals, const struct refusals *more, const char *device_name,
                    const struct reply *reply);
