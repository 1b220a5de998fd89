/* Which disk a device is, and the one comparison of two: same, different or unknown.
 *
 * Only "same" may send I/O down another path than the one that was named. "Unknown" adds
 * restrictions and never a right. Nothing here does I/O; tell_apart.h settles an unknown by
 * reading.
 *
 * A partition or a loop device is a window on a whole disk or a file, its base. Comparing goes by
 * the bases, and then by the windows. */
#pragma once

#include "transports/scsi/designator.h"

#define DEVICE_NAME_SIZE 320
#define ARRAY_NAME_SIZE 64
#define IDENTITY_MAX_DESIGNATORS 6
#define IDENTITY_MAX_MEMBERS 16
#define SERIAL_SIZE 65
#define LOCAL_KEY_SIZE 48

/* A plain value. What a driver cannot tell stays empty. */
struct identity {
    /* The driver's name for the disk, without the address: "iscsi:NAME/LUN" in lower case,
     * "fc:WWPN/LUN", "file:DEV:INODE" or "block:RDEV". With the address, if nothing else is unique.
     */
    char key[DEVICE_NAME_SIZE];
    /* Where @key is unique: the [array] that lists the portal, or else the address. Empty if
     * @key is unique by itself. */
    char subsystem[ARRAY_NAME_SIZE];
    struct designator designators[IDENTITY_MAX_DESIGNATORS]; /* the most telling first */
    size_t designator_count;
    char serial[SERIAL_SIZE];
    /* Of a disk with no designator: what still names it when its key has been used again. */
    char mark[DEVICE_NAME_SIZE];
    uint32_t block_len;
    uint64_t size_bytes;

    struct {
        char key[LOCAL_KEY_SIZE]; /* empty if the disk is its own base */
        uint64_t at_bytes, size_bytes;
    } base;
    /* The keys of what a device-mapper or RAID device is built on, at whatever addresses. */
    char members[IDENTITY_MAX_MEMBERS][LOCAL_KEY_SIZE];
    size_t member_count;

    /* Only for identity_has_designator(): they are no evidence, and are not saved. */
    struct designator vendor_specific[2];
    size_t vendor_specific_count;
};

enum sameness {
    DISKS_DIFFERENT,
    DISKS_UNKNOWN,
    DISKS_SAME
};

/* The most that speaks for two disks being one. Many disks are of one size, and all stock servers
 * of a kind share their designators, but it takes a coincidence for the names to agree as well. */
enum evidence {
    EVIDENCE_NONE,
    EVIDENCE_SIZE,
    EVIDENCE_DESIGNATOR,
    EVIDENCE_NAME
};

struct identity_match {
    enum sameness answer;
    enum evidence evidence;
    const char *reason; /* a literal for messages, such as "they report the same designator" */
};

/* "Same" means the same bytes at the same addresses, so a partition and its disk are unknown. */
struct identity_match identity_compare(const struct identity *a, const struct identity *b);
/* Whether two ranges are in part the same bytes. */
struct identity_match identity_compare_ranges(const struct identity *a, uint64_t a_at,
                                              uint64_t a_len, const struct identity *b,
                                              uint64_t b_at, uint64_t b_len);
/* Whether @found, which a name leads to now, is the disk that it led to when @known was taken.
 * The disk may have been resized, have gained designators, or be reached by another address. A
 * local device with no name of its own is unknown after a restart of the machine. */
struct identity_match identity_recognise(const struct identity *known,
                                         const struct identity *found);

bool identity_has_designator(const struct identity *identity, const struct designator *designator);
