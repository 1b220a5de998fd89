/* The parameter list of UNMAP (SBC-3 5.28). */
#pragma once

#include "transports/scsi/result.h"

struct unmap_limits {
    uint64_t capacity_blocks, max_blocks;
    size_t max_ranges;
};

struct unmap_range {
    uint64_t lba, blocks;
};

/* Checks the whole list, and sets @ranges to its descriptors. */
struct scsi_result unmap_list_parse(struct view list, const struct unmap_limits *limits,
                                    struct view *ranges);
/* Takes the next descriptor off @ranges. Returns false at the end. */
bool unmap_range_take(struct view *ranges, struct unmap_range *out);
