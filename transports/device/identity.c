#include "transports/device/identity.h"

#include "transports/device/origin.h"

#include <stdlib.h>
#include <string.h>

static struct identity_match different(const char *reason)
{
    return (struct identity_match){ DISKS_DIFFERENT, EVIDENCE_NONE, reason };
}

static struct identity_match unknown(enum evidence evidence, const char *reason)
{
    return (struct identity_match){ DISKS_UNKNOWN, evidence, reason };
}

static struct identity_match same(const char *reason)
{
    return (struct identity_match){ DISKS_SAME, EVIDENCE_NAME, reason };
}

static bool agree(const char *a, const char *b)
{
    return a[0] != '\0' && strcmp(a, b) == 0;
}

static bool disagree(const char *a, const char *b)
{
    return a[0] != '\0' && b[0] != '\0' && strcmp(a, b) != 0;
}

static const char *base_key(const struct identity *identity)
{
    return identity->base.key[0] ? identity->base.key : identity->key;
}

static uint64_t base_bytes(const struct identity *identity)
{
    return identity->base.key[0] ? identity->base.size_bytes : identity->size_bytes;
}

static bool is_file(const struct identity *identity)
{
    return strncmp(base_key(identity), "file:", 5) == 0;
}

static bool is_local(const struct identity *identity)
{
    return is_file(identity) || strncmp(identity->key, "block:", 6) == 0;
}

/* Whether @whole may be just @window, as a server exports it. */
static bool may_be_window(const struct identity *window, const struct identity *whole)
{
    return window->base.key[0] && !whole->base.key[0] && !agree(window->base.key, whole->key) &&
           window->size_bytes == whole->size_bytes;
}

uint64_t identity_origin(const struct identity *identity, const struct identity *other)
{
    return may_be_window(identity, other) ? 0 : identity->base.at_bytes;
}

/* The code set is left out, as the text form of a designator does not keep it. */
static bool has_value(const struct identity *identity, const struct designator *designator)
{
    struct designator wanted = *designator;
    for (size_t i = 0; i < identity->designator_count; i++) {
        wanted.code_set = identity->designators[i].code_set;
        if (designator_equal(&identity->designators[i], &wanted))
            return true;
    }
    return false;
}

bool identity_has_designator(const struct identity *identity, const struct designator *designator)
{
    for (size_t i = 0; i < identity->designator_count; i++)
        if (designator_equal(&identity->designators[i], designator))
            return true;
    for (size_t i = 0; i < identity->vendor_specific_count; i++)
        if (designator_equal(&identity->vendor_specific[i], designator))
            return true;
    return false;
}

/* Only the most telling one counts: some arrays give all their units one T10 designator. */
static bool share_designator(const struct identity *a, const struct identity *b)
{
    return a->designator_count > 0 && b->designator_count > 0 &&
           (has_value(b, &a->designators[0]) || has_value(a, &b->designators[0]));
}

/* A member is a key, with "@OFFSET+LENGTH" after it if only that part is used. */
static bool member_overlaps(const char *member, const struct identity *lower)
{
    const char *base = base_key(lower);
    size_t len = strcspn(member, "@");
    if (member[len] == '\0')
        return agree(member, lower->key) || agree(member, base);
    char *rest;
    uint64_t at_bytes = strtoull(member + len + 1, &rest, 10), len_bytes = strtoull(rest, NULL, 10);
    return strncmp(member, base, len) == 0 && base[len] == '\0' &&
           ranges_overlap(at_bytes, len_bytes, lower->base.at_bytes, lower->size_bytes);
}

static bool is_built_on(const struct identity *upper, const struct identity *lower)
{
    for (size_t i = 0; i < upper->member_count; i++)
        if (member_overlaps(upper->members[i], lower))
            return true;
    return false;
}

static struct identity_match compare_bases(const struct identity *a, const struct identity *b)
{
    bool one_subsystem = strcmp(a->subsystem, b->subsystem) == 0;
    bool one_name = agree(base_key(a), base_key(b));
    bool one_size = base_bytes(a) == base_bytes(b) || may_be_window(a, b) || may_be_window(b, a);
    bool one_designator = share_designator(a, b);
    /* A server gives a disk of this machine a designator and a serial number of its own. */
    bool names_count = !one_designator && is_local(a) == is_local(b);

    if (agree(a->key, b->key) && disagree(a->mark, b->mark))
        return different("one has taken the other's device number or inode");
    if (one_name && one_subsystem)
        return same(a->subsystem[0] ? "they are one LUN of one target"
                                    : "they are one file or device");
    if (one_designator && one_subsystem && a->subsystem[0])
        return one_size && !disagree(a->serial, b->serial)
                   ? same("one array reports the same designator for both")
                   : unknown(EVIDENCE_NAME, "one array reports the same designator for both");
    if (names_count && a->designator_count > 0 && b->designator_count > 0)
        return different("their designators differ");
    if (names_count && disagree(a->serial, b->serial))
        return different("their serial numbers differ");
    /* One may have been measured before a resize, so the size does not outweigh the name. */
    if (one_name)
        return unknown(EVIDENCE_NAME, "they have the same name, at different addresses");
    if (!one_size)
        return different("their sizes differ");
    /* One backing store can be served in two block sizes, though that is far less likely. */
    if (one_designator)
        return unknown(a->block_len == b->block_len ? EVIDENCE_DESIGNATOR : EVIDENCE_SIZE,
                       "they report the same designator");
    if (agree(a->mark, b->mark))
        return unknown(EVIDENCE_NAME, "they have the same inode or device name");
    if (is_file(a) && is_file(b))
        return different("they are two files");
    if (a->subsystem[0] && one_subsystem)
        return different("they are two LUNs of one array");
    return unknown(EVIDENCE_SIZE, "they are of one size with no designator to tell them apart");
}

struct identity_match identity_compare_ranges(const struct identity *a, uint64_t a_at,
                                              uint64_t a_len, const struct identity *b,
                                              uint64_t b_at, uint64_t b_len)
{
    if (is_built_on(a, b) || is_built_on(b, a))
        return same("one is built on the other");
    if (!ranges_overlap(identity_origin(a, b) + a_at, a_len, identity_origin(b, a) + b_at, b_len))
        return different("the ranges do not meet");
    return compare_bases(a, b);
}

struct identity_match identity_compare(const struct identity *a, const struct identity *b)
{
    if (is_built_on(a, b) || is_built_on(b, a))
        return unknown(EVIDENCE_NAME, "one is built on the other");
    struct identity_match match = compare_bases(a, b);
    bool windows = a->base.key[0] || b->base.key[0];
    uint64_t a_at = identity_origin(a, b), b_at = identity_origin(b, a);
    if (match.answer == DISKS_DIFFERENT || !windows || agree(a->key, b->key) ||
        (a_at == b_at && a->size_bytes == b->size_bytes))
        return match;
    if (!ranges_overlap(a_at, a->size_bytes, b_at, b->size_bytes))
        return different("they are separate parts of a disk");
    return match.answer == DISKS_SAME ? unknown(EVIDENCE_NAME, "one is a part of the other")
                                      : match;
}

/* The mark of a device with no name of its own ends in the ID of the boot for which it is valid. */
static bool is_of_another_boot(const char *known, const char *found)
{
    const char *before = strstr(known, " of boot "), *now = strstr(found, " of boot ");
    return before && now && strcmp(before, now) != 0;
}

/* The mark of a file with no birth time ends in its file system's device number, which another
 * machine or another mount may choose anew. */
static bool is_of_another_mount(const char *known, const char *found)
{
    const char *number = strncmp(known, "inode ", 6) == 0 ? strstr(known, " on ") : NULL;
    return number && strncmp(known, found, (size_t)(number - known) + 4) == 0 &&
           strcmp(known, found) != 0;
}

struct identity_match identity_recognise(const struct identity *known, const struct identity *found)
{
    if (known->block_len != found->block_len)
        return different("its block size has changed");
    if (is_of_another_boot(known->mark, found->mark))
        return unknown(EVIDENCE_SIZE, "it has no serial number, and the machine has restarted");
    if (is_of_another_mount(known->mark, found->mark))
        return unknown(EVIDENCE_SIZE, "it has no birth time, and its file system was mounted anew");
    if (strcmp(known->mark, found->mark) != 0)
        return different("another file or device is there now");
    if (known->mark[0])
        return same("it is the same file or device");

    for (size_t i = 0; i < known->designator_count; i++)
        if (!has_value(found, &known->designators[i]))
            return different("its designators have changed");
    if (known->designator_count == 0 && found->designator_count > 0)
        return different("its designators have changed");
    if (known->serial[0] && strcmp(known->serial, found->serial) != 0)
        return different("its serial number has changed");
    /* Each Fibre Channel port of an array gives the unit another key. */
    bool by_other_port = strncmp(known->key, "fc:", 3) == 0 && known->designator_count > 0 &&
                         agree(known->subsystem, found->subsystem);
    if (strcmp(known->key, found->key) != 0 && !by_other_port)
        return different("the name leads to another unit now");
    return same("it reports what it did before");
}
