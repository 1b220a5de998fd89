/* The results of XDWRITE and REGENERATE, which one nexus keeps on one unit until XDREAD.
 *
 * Room is reserved before a command changes anything, so that its result is never lost. */
#pragma once

#include "daemon/server/command.h"

struct xor_result;

/* For @blocks, at least one, of the command's disk. NULL if a limit is reached or memory is out. */
struct xor_result *xor_result_reserve(const struct command *command, uint64_t lba, uint64_t blocks);
uint8_t *xor_result_data(struct xor_result *result);
/* Ends each reservation: the result is kept for XDREAD, or dropped. Accepts NULL. */
void xor_result_end(struct xor_result *result, bool keep);

/* Moves those blocks of one result to @out; each can be had once. False if none has them all. */
bool xor_results_take(const struct command *command, uint64_t lba, uint64_t blocks, uint8_t *out);
void xor_results_forget(struct itl_nexus *itl, enum forget_reason reason);
