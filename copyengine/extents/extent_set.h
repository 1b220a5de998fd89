/* A set of bytes of a disk, kept as sorted extents that neither overlap nor adjoin: what a job has
 * left to do, what differs, what has changed, what cannot be read. Its size follows the number of
 * extents, about 24 bytes each and at worst 43, and not the size of the disk.
 *
 * A set is either exact or bounded. A bounded set that passes its bound fills in its smallest gaps,
 * so it may hold more than was put in, but never less. All edges are ones that the caller gave, so
 * extents that are given in whole blocks stay whole blocks. */
#pragma once

#include "transports/support/base.h"

#define EXTENT_SET_EXACT SIZE_MAX

struct extent {
    uint64_t at_bytes, len_bytes; /* their sum is at most INT64_MAX */
};

struct extent_set;

/* @max_extents is the bound, at least 1, or EXTENT_SET_EXACT. Returns NULL when out of memory. */
struct extent_set *extent_set_new(size_t max_extents);
void extent_set_free(struct extent_set *set);

/* These cannot fail on a bounded set, which grows coarser when it is out of memory. An exact set
 * returns -ENOMEM then, and is unchanged. */
int extent_set_add(struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes);
int extent_set_remove(struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes);
/* The same for each extent of @other, which is another set. A failure leaves a part done. */
int extent_set_add_all(struct extent_set *set, const struct extent_set *other);
int extent_set_remove_all(struct extent_set *set, const struct extent_set *other);
void extent_set_clear(struct extent_set *set);

/* The first extent of what the set holds from @from_bytes on. Its length is 0 if there is none. */
struct extent extent_set_next(const struct extent_set *set, uint64_t from_bytes);
/* The same backwards: the last extent of what it holds below @end_bytes. */
struct extent extent_set_previous(const struct extent_set *set, uint64_t end_bytes);
/* Whether the set holds all of these bytes, and whether it holds any. */
bool extent_set_covers(const struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes);
bool extent_set_overlaps(const struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes);
uint64_t extent_set_bytes(const struct extent_set *set);
size_t extent_set_count(const struct extent_set *set);
/* Whether a bounded set has held more than was put in, since it was made or cleared. */
bool extent_set_is_coarse(const struct extent_set *set);

static inline uint64_t extent_end(struct extent extent)
{
    return extent.at_bytes + extent.len_bytes;
}

/* Declares @extent. The body may change the set. */
#define EXTENT_SET_FOREACH(extent_, set)                                           \
    for (struct extent extent_ = extent_set_next(set, 0); (extent_).len_bytes > 0; \
         (extent_) = extent_set_next(set, extent_end(extent_)))

/* A set is stored as pages, each a blob of less than 4 KiB under a key. To store a page, delete
 * every page with a key in [@key, @end_key), and then insert this one unless it is empty. The blob
 * is a list of extents, each an offset and a length as big-endian 64-bit numbers. */
struct extent_page {
    uint64_t key, end_key; /* at most INT64_MAX */
    const uint8_t *blob;   /* valid during the call */
    size_t blob_bytes;
};

/* Calls @store for each page that has changed since the last save. The first save of a set
 * replaces all that is stored. Commit the pages of one save together, and saves in order. */
void extent_set_save(struct extent_set *set,
                     void (*store)(void *context, const struct extent_page *page), void *context);
/* After a save that was not committed: the next one replaces all that is stored. */
void extent_set_mark_unsaved(struct extent_set *set);
/* Adds the extents of a stored page. Returns -EBADMSG if it is damaged, or -ENOMEM. */
int extent_set_load(struct extent_set *set, const uint8_t *blob, size_t blob_bytes);
