/* The reasons to refuse a job that can be seen without sending a command to any disk. */
#pragma once

#include "daemon/jobs/disks.h"

/* Once the sources are open. Sets @disks->len_bytes. */
int check_sources(struct disks *disks, struct errmsg *errmsg);
/* Once the destination is open too, or known to be missing. Sets @must_grow. */
int check_destination(struct disks *disks, struct errmsg *errmsg);
/* Whether the range of source @index is in part the same bytes as that of the destination. */
struct identity_match source_overlap(const struct disks *disks, size_t index);

/* The parts that also serve a copy which is no job. Each returns 0 or a negative errno. */

int check_offset(const struct job_disk *disk, uint32_t block_len, struct errmsg *errmsg);
/* A @len_bytes of 0 stands for the rest, and is replaced by it. */
int check_source_holds(const struct job_disk *disk, uint64_t size_bytes, uint64_t *len_bytes,
                       struct errmsg *errmsg);
int check_destination_holds(const struct job_disk *disk, uint64_t size_bytes, uint64_t len_bytes,
                            struct errmsg *errmsg);
