/* Device names as they are typed on the command line, and the slips that people make in them. */
#pragma once

#include "transports/support/text.h"

/* Checks @text, and makes a path absolute, since the daemon has another working folder than ours.
 * The caller frees *@out. Returns 0 or -EINVAL. */
int device_name_complete(const char *text, char **out, struct errmsg *errmsg);
/* Refuses a path at which there is nothing, if a disk seems to be meant: its name is like a disk's,
 * or it is under /dev. @errmsg suggests what was meant. Returns 0 or -ENODEV. */
int device_name_check_slip(const char *text, struct errmsg *errmsg);

/* Whether @name is "-", a FIFO, or a name for standard input or output. */
bool is_stream(const char *name, bool is_destination);
/* Whether it is "-", or leads to the file that @fd has open. */
bool names_descriptor(const char *name, int fd);
