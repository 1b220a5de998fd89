/* The copies that one nexus has started on one unit, by list identifier: what RECEIVE COPY STATUS
 * and its kin report, and what COPY OPERATION ABORT stops. */
#pragma once

#include "copyengine/list/list.h"
#include "daemon/commands/xcopy/operation.h"

enum copy_state {
    COPY_STATE_DONE = 0x01,
    COPY_STATE_FAILED = 0x02,
    COPY_STATE_PARTIAL_TOKEN = 0x03,
    COPY_STATE_RESIDUE = 0x04,
    COPY_STATE_FOREGROUND = 0x11,
    COPY_STATE_BACKGROUND = 0x12,
    COPY_STATE_ABORTED = 0x60,
};

/* Of one nexus on one unit, and of the whole daemon. */
#define COPIES_PER_ITL 128
#define COPIES_IN_ALL 4096

struct listed_copy;

/* Lists @operation under @list_id, dropping a finished copy with that identifier. Fails with
 * 05/00/16 or 05/26/00 if one is running, and with 05/55/03 if too many are. */
struct scsi_result listed_copy_begin(struct operation *operation, uint32_t list_id,
                                     struct listed_copy **out);

/* The same for EXTENDED COPY, whose list says how its identifier is used. */
struct scsi_result listed_copy_begin_list(struct operation *operation,
                                          const struct xcopy_list *list, struct listed_copy **out);

struct listed_ending {
    /* COPY_STATE_ABORTED is used instead if the operation was stopped and failed. */
    enum copy_state state;
    struct scsi_result scsi_result;
    uint64_t transfer_count; /* in bytes, or for a token command in blocks */
    size_t segments;
    struct view data;  /* copied: held data, or the token that POPULATE TOKEN made */
    bool data_dropped; /* HDD */
};

/* Call it before operation_done(). Accepts NULL. */
void listed_copy_end(struct listed_copy *listed, const struct listed_ending *ending);

/* The fields that the operating parameters and VPD page 8Fh have in common. */
void xcopy_append_descriptor_types(const struct command *command, struct builder *out);
void xcopy_append_list_limits(struct builder *out);
