/* Opens the disks of a plan, and refuses them unless the job can safely write.
 *
 * The error -EAGAIN means that a disk cannot be reached now, and may be later. */
#pragma once

#include "aliases/resolver.h"
#include "daemon/jobs/local_disk.h"

struct disks;

/* Where a job runs: in the daemon, or in `xcopyctl --standalone`. */
struct job_env {
    struct loop *loop;
    struct engine *engine;
    void *context;
    /* The resolver for plan->disks[@index]. */
    struct resolver *(*resolver)(void *context, size_t index);
    /* Optional. Finds the exported LUN that a LOCATE_LUN or LOCATE_DESIGNATOR names, and lends its
     * device and, if that is local, its path. Returns 0, -ENOENT or -EAGAIN. */
    int (*find_unit)(void *context, const struct locator *locator, struct device **device,
                     const char **path, struct errmsg *errmsg);
    /* Optional. The site's own rules, asked before the first write and often afterwards. */
    int (*admit)(void *context, const struct disks *disks, struct errmsg *errmsg);
    /* Optional. Follows the last admit() before the first write, with nothing in between. */
    void (*accepted)(void *context);
};

struct open_disk {
    struct device *device; /* NULL for a destination file that is missing or empty */
    struct local_disk local;
    struct disk_identity identity;
    bool by_path;
    bool by_lun; /* it was named as the exported @lun */
    uint64_t lun;
};

struct disks {
    const struct job_env *env;
    struct job_spec *spec;
    struct open_disk *each; /* as plan->disks */
    uint64_t len_bytes;
    uint64_t unit_bytes; /* the least common multiple of the block lengths */
    bool must_grow;      /* the destination is a file that is too short so far */
};

static inline struct open_disk *disks_destination(const struct disks *disks)
{
    return &disks->each[disks->spec->source_count];
}

typedef void disks_ready_fn(void *context, int error, const struct errmsg *errmsg);

/* The first success creates or extends a destination file, and makes @spec identified; later calls
 * accept only the same disks. NULL when out of memory. Otherwise @ready runs once, later. */
struct disks *disks_open(const struct job_env *env, struct job_spec *spec, disks_ready_fn *ready,
                         void *context);
/* Asks for an early end, with -ECANCELED. */
void disks_abort(struct disks *disks);
/* Not before @ready has been called. Accepts NULL. */
void disks_close(struct disks *disks);

/* Whether a request failed for a reason that may pass by itself. */
bool fault_is_outage(enum io_fault fault, const struct reply *reply);
