/* The parameter list of EXTENDED COPY, LID1 and LID4 (SPC-4 6.4 to 6.6), parsed and checked. */
#pragma once

#include "copyengine/plan.h"

/* The byte limits stay below 64 KiB, which the length fields of both headers can hold. */
#define XCOPY_MAX_CSCDS 256
#define XCOPY_MAX_SEGMENTS 1024
#define XCOPY_MAX_DESCRIPTOR_BYTES (60 * KIB)
#define XCOPY_MAX_INLINE_BYTES (60 * KIB)
#define XCOPY_MAX_LIST_BYTES (48 + XCOPY_MAX_DESCRIPTOR_BYTES + XCOPY_MAX_INLINE_BYTES)
#define XCOPY_MAX_SEGMENT_BYTES (256 * MIB)
#define XCOPY_MAX_HELD_BYTES (256 * KIB)

enum cscd_id {
    CSCD_ID_NULL_BLOCK = 0xc000,
    CSCD_ID_NULL_STREAM = 0xc001,
    CSCD_ID_RECEIVER = 0xffff,
};

enum list_id_usage {
    LIST_ID_KEEPS_RESULTS = 0,
    LIST_ID_MAY_DROP_RESULTS = 2,
    LIST_ID_NONE = 3,
};

struct cscd {
    struct view descriptor; /* empty for the three IDs above */
    size_t offset;          /* in the list */
    uint8_t type;           /* enum peripheral_type */
    bool null, receiver, second_half;
    bool pad, fixed;
    uint32_t block_len;
    bool used, read, written;

    /* For the caller to fill in if it is used and not null, before xcopy_list_check_devices(). */
    struct device *device;
    bool exported; /* it is one of our own units, whose commands the device server answers */
};

/* One end of a segment. */
struct segment_end {
    uint16_t id;
    struct cscd *cscd; /* NULL if the ID names nothing */
    uint64_t lba;
    uint16_t byte_offset;
    uint32_t transfer_len; /* of a stream */
};

struct segment {
    const struct segment_type *type;
    struct view descriptor;
    size_t offset;
    struct segment_end source, destination;
    uint32_t count;
    bool cat, counts_destination, fast_only;
    uint64_t write_bytes; /* once it has been planned */
};

struct xcopy_list {
    uint32_t list_id;
    enum list_id_usage usage;
    uint8_t priority;
    bool lid4, immediate, good_sense, holds_data;
    struct cscd *cscds; /* one for each 32 bytes of descriptors, and then one for each ID above */
    size_t cscd_count;
    struct segment *segments;
    size_t segment_count;
    struct view inline_data;
    uint64_t counted_bytes; /* by the segments' counts, once the devices are checked */
    uint8_t *bytes;         /* the list's own copy, into which every view points */
};

/* @out needs xcopy_list_done() whatever the result. */
struct scsi_result xcopy_list_parse(struct view parameters, bool lid4, bool with_fibre_channel,
                                    struct xcopy_list *out);
void xcopy_list_done(struct xcopy_list *list);
/* Writes the supported segment types and then the CSCD types, ascending. Returns their count. */
size_t xcopy_descriptor_types(bool with_fibre_channel, uint8_t out[64]);

/* Checks the descriptors against their devices, and the limits that depend on them. */
struct scsi_result xcopy_list_check_devices(struct xcopy_list *list, struct errmsg *errmsg);
/* Makes @result point at @cscd, if it stands in the list. */
struct scsi_result result_at_cscd(struct scsi_result result, const struct cscd *cscd);

struct list_run;

/* A plan for copy_start_plan(). It borrows @list. NULL when out of memory. */
struct list_run *list_run_new(struct xcopy_list *list);
void list_run_free(struct list_run *run);
struct plan *list_run_plan(struct list_run *run);
/* Once the copy is done: the bytes that its segments held, and whether older ones were dropped. */
struct view list_run_held_data(struct list_run *run, bool *dropped);
