/* What a LUN has told its hosts about its disk, and keeps to when it moves to another: its size,
 * its block size and how it is provisioned. A layer makes a disk look like that. */
#pragma once

#include "transports/device/device.h"

struct geometry {
    uint32_t block_len, unmap_granularity_blocks;
    uint64_t blocks;
    uint8_t physical_exponent;
    bool thin, holes_read_zero;
    uint64_t disk_bytes; /* of the disk beneath, so that a resize of that can be seen */
};

/* Of a disk or a LUN, as it is now. */
struct geometry geometry_of(const struct device_info *info);
/* The text to record, which the caller frees. NULL when out of memory. */
char *geometry_text(const struct geometry *geometry);
/* Returns false if @text is NULL or damaged. */
bool geometry_parse(const char *text, struct geometry *out);

/* Whether @disk can have the geometry. Returns 0 or -EINVAL. */
int geometry_check(const struct geometry *geometry, const struct device_info *disk,
                   struct errmsg *errmsg);
/* A reference to a device with the geometry and the identity of @disk, which has passed the check.
 * That is @disk itself if it needs no layer. NULL when out of memory. */
struct device *geometry_apply(const struct geometry *geometry, struct device *disk);
/* The disk that geometry_apply() was given. */
struct device *geometry_disk(struct device *applied);

static inline uint64_t geometry_bytes(const struct geometry *geometry)
{
    return geometry->blocks * geometry->block_len;
}
