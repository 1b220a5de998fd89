/* Works out what a segment reads, processes and writes, by its count and the CAT and PAD rules.
 * A segment that cannot be done is refused before any of it is. */
#pragma once

#include "copyengine/list/flow.h"
#include "copyengine/list/segments.h"

/* These return false after filling in the SCSI result and message of @refusal. */
bool segment_check_ends(const struct segment *segment, struct copy_result *refusal);
bool segment_size(const struct xcopy_list *list, const struct segment *segment,
                  const struct flow *flow, struct flow_sizes *out, struct copy_result *refusal);
bool segment_size_block_image(const struct segment *segment, struct flow_sizes *out,
                              struct copy_result *refusal);
bool segment_refuse(struct copy_result *refusal, uint16_t code, size_t byte, const char *reason);
bool segment_needs_device(const struct cscd *cscd, struct copy_result *refusal);

/* The bytes of one block or record; 0 for a stream with no transfer length. */
uint64_t segment_end_unit(const struct segment_end *end);
