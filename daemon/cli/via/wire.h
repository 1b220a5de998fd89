/* The client's side of CHANGE ALIASES, EXTENDED COPY (LID1) and RECEIVE COPY RESULTS (SPC-4). */
#pragma once

#include "aliases/locator.h"
#include "transports/device/device.h"
#include "transports/scsi/extended_copy.h"

#define LIST_PRIORITY 1
#define OPERATING_PARAMETERS_LEN 300

struct copy_limits {
    bool without_list_id;
    unsigned segments, concurrent;
    uint64_t segment_bytes;
    bool has_aliases, has_byte_segments;
};

/* Returns 0, or -ENOTSUP if the manager cannot copy between two disks. */
int limits_parse(struct view parameters, struct copy_limits *out);

/* Appends an entry for an iSCSI or FC @locator to a CHANGE ALIASES list, which may be empty. */
void alias_append(struct builder *list, uint64_t alias, const struct locator *locator);
struct encoded_cscd cscd_for_alias(uint64_t alias, uint64_t lun);
/* Returns false if the designator is too long for a descriptor. */
bool cscd_for_designator(const struct designator *designator, struct encoded_cscd *out);
/* 0 leaves it to the manager. */
void cscd_set_block_len(struct encoded_cscd *cscd, uint32_t block_len);

/* Requests that borrow their data. The caller sets @done. */
struct io io_extended_copy(const struct builder *list);
struct io io_change_aliases(const struct builder *list);
struct io io_operating_parameters(uint8_t data[OPERATING_PARAMETERS_LEN]);

/* Why a list from extended_copy_begin() failed, naming the disk if the sense data does. */
struct errmsg explain_result(const struct scsi_result *result, const char *manager,
                             const char *source, const char *destination);
