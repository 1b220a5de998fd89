/* Keeps other programs from writing a file or block device that we use, and notices theirs: by
 * flock(2), and by the byte-range locks with which QEMU guards its images.
 *
 * The locks belong to the process, so that two LUNs, or a LUN and a job, can have one file open.
 * The daemon has its own rules for those. Both calls block, and are safe on any thread. */
#pragma once

#include <stdbool.h>

struct image_lock;

/* Sets *@out, and returns 0, or -EBUSY if another program writes the image or, when @writes, keeps
 * others from doing so. Then a reader still gets a lock to release. The alternative is -ENOMEM. */
int image_lock_take(int fd, bool writes, struct image_lock **out);
/* Accepts NULL. */
void image_lock_release(struct image_lock *lock, bool writes);
