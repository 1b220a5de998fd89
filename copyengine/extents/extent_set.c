/* A B+ tree of two levels: an array of leaves, each a short sorted array of extents. There is
 * always a leaf, and only the sole leaf may be empty. Each leaf is stored as one page, whose keys
 * run from the offset of its first extent to that of the next leaf's. */
#include "copyengine/extents/extent_set.h"

#include "transports/scsi/bytes.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define LEAF_EXTENTS 240 /* so that a page fits into one of SQLite's */
#define STORED_EXTENT_BYTES 16
#define GAP_CLASSES 64

struct leaf {
    size_t count;
    bool unsaved;
    struct extent extents[LEAF_EXTENTS];
};

struct extent_set {
    struct leaf **leaves;
    size_t leaf_count, leaf_capacity;
    size_t count, max_extents;
    uint64_t bytes;
    bool coarse;
};

/* Where an extent is, or the end of the last leaf. Adding or erasing an extent makes it invalid. */
struct position {
    size_t leaf, index;
};

static bool insert_leaf(struct extent_set *set, size_t at)
{
    if (set->leaf_count == set->leaf_capacity) {
        size_t capacity = 2 * set->leaf_capacity + 1;
        struct leaf **leaves = reallocarray(set->leaves, capacity, sizeof(struct leaf *));
        if (!leaves)
            return false;
        set->leaves = leaves;
        set->leaf_capacity = capacity;
    }
    struct leaf *leaf = calloc(1, sizeof(*leaf));
    if (!leaf)
        return false;
    leaf->unsaved = true;
    memmove(set->leaves + at + 1, set->leaves + at,
            (set->leaf_count++ - at) * sizeof(struct leaf *));
    set->leaves[at] = leaf;
    return true;
}

struct extent_set *extent_set_new(size_t max_extents)
{
    assert(max_extents > 0);
    struct extent_set *set = calloc(1, sizeof(*set));
    if (!set || !insert_leaf(set, 0)) {
        extent_set_free(set);
        return NULL;
    }
    set->max_extents = max_extents;
    return set;
}

void extent_set_free(struct extent_set *set)
{
    if (!set)
        return;
    for (size_t i = 0; i < set->leaf_count; i++)
        free(set->leaves[i]);
    free(set->leaves);
    free(set);
}

/* The first extent that ends at @end_bytes or later. */
static struct position find(const struct extent_set *set, uint64_t end_bytes)
{
    struct position low = { 0 };
    for (size_t high = set->leaf_count - 1; low.leaf < high;) {
        size_t middle = (low.leaf + high) / 2;
        const struct leaf *leaf = set->leaves[middle];
        if (extent_end(leaf->extents[leaf->count - 1]) < end_bytes)
            low.leaf = middle + 1;
        else
            high = middle;
    }
    const struct leaf *leaf = set->leaves[low.leaf];
    for (size_t high = leaf->count; low.index < high;) {
        size_t middle = (low.index + high) / 2;
        if (extent_end(leaf->extents[middle]) < end_bytes)
            low.index = middle + 1;
        else
            high = middle;
    }
    return low;
}

/* Past the last extent lies an empty one, beyond every offset. */
static struct extent get(const struct extent_set *set, struct position at)
{
    const struct leaf *leaf = set->leaves[at.leaf];
    return at.index < leaf->count ? leaf->extents[at.index] : (struct extent){ UINT64_MAX, 0 };
}

/* A leaf's first extent also says where the keys of the leaf before it end. */
static void mark_changed(struct extent_set *set, struct position at)
{
    set->leaves[at.leaf]->unsaved = true;
    if (at.index == 0 && at.leaf > 0)
        set->leaves[at.leaf - 1]->unsaved = true;
}

static void resize(struct extent_set *set, struct position at, uint64_t start, uint64_t end)
{
    struct extent *extent = &set->leaves[at.leaf]->extents[at.index];
    set->bytes += end - start - extent->len_bytes;
    *extent = (struct extent){ start, end - start };
    mark_changed(set, at);
}

static void move_tail(struct leaf *to, struct leaf *from, size_t index)
{
    memcpy(to->extents + to->count, from->extents + index,
           (from->count - index) * sizeof(struct extent));
    to->count += from->count - index;
    from->count = index;
    to->unsaved = from->unsaved = true;
}

static bool insert(struct extent_set *set, struct position at, uint64_t start, uint64_t end)
{
    if (set->leaves[at.leaf]->count == LEAF_EXTENTS) {
        if (!insert_leaf(set, at.leaf + 1))
            return false;
        /* A set that is filled in order gets full leaves. */
        bool appends = at.index == LEAF_EXTENTS && at.leaf + 2 == set->leaf_count;
        size_t kept = appends ? LEAF_EXTENTS : LEAF_EXTENTS / 2;
        move_tail(set->leaves[at.leaf + 1], set->leaves[at.leaf], kept);
        if (at.index >= kept)
            at = (struct position){ at.leaf + 1, at.index - kept };
    }
    struct leaf *leaf = set->leaves[at.leaf];
    struct extent *slot = &leaf->extents[at.index];
    memmove(slot + 1, slot, (leaf->count++ - at.index) * sizeof(*slot));
    slot->len_bytes = 0;
    resize(set, at, start, end);
    set->count++;
    return true;
}

/* Joins leaf @first and the next if one is empty, or if both fit into three quarters of one. */
static void join_leaves(struct extent_set *set, size_t first)
{
    if (first + 1 >= set->leaf_count)
        return;
    struct leaf **pair = set->leaves + first;
    if (pair[0]->count > 0 && pair[1]->count > 0 &&
        pair[0]->count + pair[1]->count > LEAF_EXTENTS * 3 / 4)
        return;
    move_tail(pair[0], pair[1], 0);
    free(pair[1]);
    memmove(pair + 1, pair + 2, (--set->leaf_count - first - 1) * sizeof(struct leaf *));
}

/* Erases the extents that end in (@start, @end]. */
static void erase(struct extent_set *set, uint64_t start, uint64_t end)
{
    for (struct position at; extent_end(get(set, at = find(set, start + 1))) <= end;) {
        struct leaf *leaf = set->leaves[at.leaf];
        size_t past = at.index;
        while (past < leaf->count && extent_end(leaf->extents[past]) <= end)
            set->bytes -= leaf->extents[past++].len_bytes;
        memmove(leaf->extents + at.index, leaf->extents + past,
                (leaf->count - past) * sizeof(struct extent));
        leaf->count -= past - at.index;
        set->count -= past - at.index;
        mark_changed(set, at);
        join_leaves(set, at.leaf);
        if (at.leaf > 0)
            join_leaves(set, at.leaf - 1);
    }
}

/* Adds bytes that overlap or adjoin an extent, which takes no memory. */
static void extend(struct extent_set *set, uint64_t start, uint64_t end)
{
    struct extent first = get(set, find(set, start)), last = get(set, find(set, end));
    assert(first.at_bytes <= end);
    if (last.at_bytes <= end)
        end = extent_end(last);
    start = min_u64(start, first.at_bytes);
    if (end - start == first.len_bytes)
        return;
    erase(set, extent_end(first), end);
    resize(set, find(set, extent_end(first)), start, end);
}

static struct extent gap_after(const struct extent_set *set, uint64_t from_bytes)
{
    uint64_t start = extent_end(get(set, find(set, from_bytes + 1)));
    return (struct extent){ start, get(set, find(set, start + 1)).at_bytes - start };
}

static unsigned gap_class(uint64_t len_bytes)
{
    return GAP_CLASSES - 1 - (unsigned)__builtin_clzll(len_bytes);
}

/* Fills in the smallest gaps, to within a power of two, until an eighth of the bound is free. */
static void coarsen(struct extent_set *set)
{
    size_t gaps[GAP_CLASSES] = { 0 }, gap_count = set->count - 1;
    struct extent gap = { 0 };
    for (size_t i = 0; i < gap_count; i++) {
        gap = gap_after(set, extent_end(gap));
        gaps[gap_class(gap.len_bytes)]++;
    }
    size_t excess = set->count - (set->max_extents - set->max_extents / 8);
    for (size_t i = 0; i < GAP_CLASSES; i++) {
        gaps[i] = min_u64(gaps[i], excess);
        excess -= gaps[i];
    }
    gap = (struct extent){ 0 };
    for (size_t i = 0; i < gap_count; i++) {
        gap = gap_after(set, extent_end(gap));
        size_t *to_fill = &gaps[gap_class(gap.len_bytes)];
        if (*to_fill > 0) {
            --*to_fill;
            extend(set, gap.at_bytes, extent_end(gap));
        }
    }
    set->coarse = true;
}

int extent_set_add(struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes)
{
    assert(range_fits(at_bytes, len_bytes, INT64_MAX));
    if (len_bytes == 0)
        return 0;
    uint64_t end = at_bytes + len_bytes;
    struct position at = find(set, at_bytes);
    if (get(set, at).at_bytes <= end) {
        extend(set, at_bytes, end);
    } else if (!insert(set, at, at_bytes, end)) {
        if (set->max_extents == EXTENT_SET_EXACT)
            return -ENOMEM;
        at.index -= at.index > 0;
        struct extent neighbour = get(set, at);
        extend(set, min_u64(at_bytes, neighbour.at_bytes), max_u64(end, extent_end(neighbour)));
        set->coarse = true;
    }
    if (set->count > set->max_extents)
        coarsen(set);
    return 0;
}

int extent_set_remove(struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes)
{
    assert(range_fits(at_bytes, len_bytes, INT64_MAX));
    if (len_bytes == 0)
        return 0;
    uint64_t end = at_bytes + len_bytes;
    struct position at = find(set, at_bytes + 1);
    struct extent first = get(set, at);
    if (first.at_bytes < at_bytes) {
        struct position after = { at.leaf, at.index + 1 };
        if (extent_end(first) > end && !insert(set, after, end, extent_end(first))) {
            if (set->max_extents == EXTENT_SET_EXACT)
                return -ENOMEM;
            set->coarse = true;
            return 0;
        }
        resize(set, find(set, at_bytes + 1), first.at_bytes, at_bytes);
    }
    erase(set, at_bytes, end);
    at = find(set, end + 1);
    if (get(set, at).at_bytes < end)
        resize(set, at, end, extent_end(get(set, at)));
    if (set->count > set->max_extents)
        coarsen(set);
    return 0;
}

int extent_set_add_all(struct extent_set *set, const struct extent_set *other)
{
    EXTENT_SET_FOREACH (extent, other)
        if (extent_set_add(set, extent.at_bytes, extent.len_bytes) < 0)
            return -ENOMEM;
    return 0;
}

int extent_set_remove_all(struct extent_set *set, const struct extent_set *other)
{
    EXTENT_SET_FOREACH (extent, other)
        if (extent_set_remove(set, extent.at_bytes, extent.len_bytes) < 0)
            return -ENOMEM;
    return 0;
}

void extent_set_clear(struct extent_set *set)
{
    erase(set, 0, INT64_MAX);
    set->coarse = false;
}

struct extent extent_set_next(const struct extent_set *set, uint64_t from_bytes)
{
    struct extent next = get(set, find(set, min_u64(from_bytes, INT64_MAX) + 1));
    uint64_t start = max_u64(next.at_bytes, from_bytes);
    return (struct extent){ start, extent_end(next) - start };
}

struct extent extent_set_previous(const struct extent_set *set, uint64_t end_bytes)
{
    struct position at = find(set, end_bytes);
    if (get(set, at).at_bytes >= end_bytes) {
        if (at.index == 0 && at.leaf == 0)
            return (struct extent){ 0 };
        if (at.index == 0)
            at.index = set->leaves[--at.leaf]->count;
        at.index--;
    }
    struct extent last = get(set, at);
    return (struct extent){ last.at_bytes, min_u64(last.len_bytes, end_bytes - last.at_bytes) };
}

bool extent_set_covers(const struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes)
{
    struct extent next = extent_set_next(set, at_bytes);
    return len_bytes == 0 || (next.at_bytes == at_bytes && next.len_bytes >= len_bytes);
}

bool extent_set_overlaps(const struct extent_set *set, uint64_t at_bytes, uint64_t len_bytes)
{
    struct extent next = extent_set_next(set, at_bytes);
    return ranges_overlap(next.at_bytes, next.len_bytes, at_bytes, len_bytes);
}

uint64_t extent_set_bytes(const struct extent_set *set)
{
    return set->bytes;
}

size_t extent_set_count(const struct extent_set *set)
{
    return set->count;
}

bool extent_set_is_coarse(const struct extent_set *set)
{
    return set->coarse;
}

void extent_set_save(struct extent_set *set,
                     void (*store)(void *context, const struct extent_page *page), void *context)
{
    uint8_t blob[LEAF_EXTENTS * STORED_EXTENT_BYTES];
    for (size_t i = 0; i < set->leaf_count; i++) {
        struct leaf *leaf = set->leaves[i];
        if (!leaf->unsaved)
            continue;
        for (size_t k = 0; k < leaf->count; k++) {
            put_be(blob + k * STORED_EXTENT_BYTES, 8, leaf->extents[k].at_bytes);
            put_be(blob + k * STORED_EXTENT_BYTES + 8, 8, leaf->extents[k].len_bytes);
        }
        struct extent_page page = {
            .key = i > 0 ? leaf->extents[0].at_bytes : 0,
            .end_key =
                i + 1 < set->leaf_count ? set->leaves[i + 1]->extents[0].at_bytes : INT64_MAX,
            .blob = blob,
            .blob_bytes = leaf->count * STORED_EXTENT_BYTES,
        };
        leaf->unsaved = false;
        store(context, &page);
    }
}

void extent_set_mark_unsaved(struct extent_set *set)
{
    for (size_t i = 0; i < set->leaf_count; i++)
        set->leaves[i]->unsaved = true;
}

int extent_set_load(struct extent_set *set, const uint8_t *blob, size_t blob_bytes)
{
    if (blob_bytes % STORED_EXTENT_BYTES != 0)
        return -EBADMSG;
    for (size_t at = 0; at < blob_bytes; at += STORED_EXTENT_BYTES) {
        struct extent extent = { get_be64(blob + at), get_be64(blob + at + 8) };
        if (extent.len_bytes == 0 || !range_fits(extent.at_bytes, extent.len_bytes, INT64_MAX))
            return -EBADMSG;
        if (extent_set_add(set, extent.at_bytes, extent.len_bytes) < 0)
            return -ENOMEM;
    }
    return 0;
}
