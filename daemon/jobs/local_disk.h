/* What a job must know of a path before it opens it as a disk. */
#pragma once

#include "daemon/jobs/job_spec.h"

struct local_disk {
    bool exists, regular;
    uint64_t size_bytes; /* of a regular file */
    /* Names this file or device for good. Device numbers change when the machine restarts, and a
     * new file often gets the inode of the one just deleted, so neither is enough. */
    char mark[MARK_SIZE];
    char sighting[SIGHTING_SIZE];

    /* Only for a destination that is a regular file. */
    int lock_fd; /* keeps other jobs out, those of other processes too; -1 if none */
    bool locked_by_another;
    char loop_device[32]; /* that the file is attached to, if any */
};

/* Blocks, so it is for a worker. A missing file is no error. The caller closes @out->lock_fd. */
int local_disk_inspect(const char *path, bool to_write, struct local_disk *out,
                       struct errmsg *errmsg);
/* Says what is at @path or, if nothing is, which folder it would be in; empty if this process may
 * not look. In a sandbox, with its own /tmp, a path can lead elsewhere than it does for the user.
 */
void local_disk_sight(const char *path, char out[SIGHTING_SIZE]);
