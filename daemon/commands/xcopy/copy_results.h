/* The copies that one nexus has started on one unit, by list identifier: what RECEIVE COPY STATUS
 * and its kin report, and what COPY OPERATION ABORT stops.
 *
 * A listed copy is running, and then points to its operation, or has ended, and then keeps its
 * results until the host reads them, uses the identifier again or is reset, or room is needed. */
#pragma once

#include "copyengine/list/list.h"
#include "daemon/commands/xcopy/operation.h"

enum copy_state {
    COPY_STATE_DONE = 0x01,
    COPY_STATE_FAILED = 0x02,
    COPY_STATE_PARTIAL_TOKEN = 0x03,
    COPY_STATE_FOREGROUND = 0x11,
    COPY_STATE_BACKGROUND = 0x12,
    COPY_STATE_ABORTED = 0x60,
};

/* Of one nexus on one unit, and of the whole daemon. */
#define COPIES_PER_ITL 128
#define COPIES_IN_ALL 4096

/* How far a copy has come, or came. */
struct copy_status {
    enum copy_state state;
    uint64_t transfer_count; /* in bytes, or for a token command in blocks */
    size_t segments;
    bool data_dropped; /* HDD */
};

/* The state of a COPY OPERATION ABORT that waits for its copy to stop. */
struct pending_abort {
    struct pending_abort *next;
    struct command *command;
};

struct listed_copy {
    LIST_ENTRY(listed_copy) link;
    struct itl_nexus *itl;
    uint32_t list_id;
    enum list_id_usage usage;
    uint8_t action; /* of the command that started it */

    struct operation *operation; /* NULL once it has ended */
    struct pending_abort *aborts;

    struct copy_status status; /* while it runs, only @segments is set: to the count in its list */
    uint64_t device_commands;
    struct reply reply;
    uint8_t *data;
    size_t data_len;
    unsigned reported; /* a bit for each service action that has had its one answer */
};

/* Sets operation->listed, dropping a finished copy with that identifier. Fails with 05/00/16 or
 * 05/26/00 if one is running, and with 05/55/03 if too many are. */
struct scsi_result listed_copy_begin(struct operation *operation, uint32_t list_id,
                                     enum list_id_usage usage, size_t segment_count);
/* Call it before operation_finish(); it does nothing if the operation is not listed. The state
 * becomes COPY_STATE_ABORTED if the operation was stopped and failed. @data is copied: it is held
 * data, or the token that POPULATE TOKEN made. */
void listed_copy_end(struct operation *operation, struct scsi_result result,
                     struct copy_status status, struct view data);

/* The newest with this identifier, or NULL. */
struct listed_copy *listed_copy_find(const struct itl_nexus *itl, uint32_t list_id);
/* These two are for a copy that has ended. */
void listed_copy_drop(struct listed_copy *listed);
void listed_copy_drop_data(struct listed_copy *listed);
void listed_copies_forget(struct itl_nexus *itl, enum forget_reason reason);

static inline bool listed_copy_uses_token(const struct listed_copy *listed)
{
    return listed->action == SA_POPULATE_TOKEN || listed->action == SA_WRITE_USING_TOKEN;
}

/* The list of them that ends the operating parameters, and is also in VPD page 8Fh. */
void xcopy_append_descriptor_types(const struct command *command, struct builder *out);
