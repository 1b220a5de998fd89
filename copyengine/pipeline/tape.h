/* Reading and writing one record of a tape (SSC-3), and what the drive's answer says of it. */
#pragma once

#include "copyengine/plan.h"

enum tape_object {
    TAPE_RECORD,
    TAPE_FILEMARK,
    TAPE_END,
    TAPE_FAULT
};

/* Fills in all of @io but its callback. */
void tape_request(struct io *io, const struct location *tape, bool writing, uint8_t *data);
/* Returns the bytes that an ended request moved, even if it failed. A GOOD that moved too few
 * becomes FAULT_UNDERRUN. */
uint64_t tape_settle(struct io *io, const struct location *tape);
/* What a settled read of a record of unknown length has met. */
enum tape_object tape_object_read(const struct io *io, uint64_t moved_bytes);
/* Turns @step into a command. */
void tape_write_filemarks(struct step *step, uint32_t count, bool immediate);

/* Drives take minutes to wind and to retry, and a command that timed out cannot be sent again. */
#define TAPE_TIMEOUT_MS (4U * 3600 * 1000)
