/* Which disk is behind a LUN, as its record in the database has it. */
#pragma once

#include "transports/device/device.h"

/* The text to record, which the caller frees. NULL when out of memory. */
char *recorded_disk_text(const struct device_info *disk);
/* Returns false if @text, which may be NULL, says too little. */
bool recorded_disk_identity(const char *text, struct identity *out);
/* identity_recognise(), allowing for what may change while the daemon is down. Unknown if the
 * record says too little. */
struct identity_match recorded_disk_recognise(const char *text, const struct device_info *found);
/* Whether @found is the recorded disk, under whatever name it was opened. Any thread may ask. */
bool recorded_disk_is(const char *text, const struct device_info *found);
