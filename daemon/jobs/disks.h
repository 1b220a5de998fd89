/* Opens the disks of a job, and refuses them unless the job can safely write.
 *
 * The error -EAGAIN means that a disk cannot be reached now, and may be later. */
#pragma once

#include "aliases/resolver.h"
#include "daemon/jobs/job_spec.h"

struct disks;
struct run;
struct services;

/* Where a job runs: in the daemon, or in `xcopyctl --standalone`. */
struct job_env {
    struct loop *loop;
    struct engine *engine;
    struct services *services; /* NULL in --standalone */
    void *context;
    struct resolver *const *resolvers; /* as spec->disks; unused if there are @services */
    /* Optional, and unused if there are @services; see struct lookup_request. */
    int (*find_lun)(void *context, const struct locator *locator, const struct device *found,
                    struct device **out, struct errmsg *errmsg);
    /* Optional. The daemon's own rules, asked before the first write and when they change. A
     * refusal that rests on an unknown identity also sets @disks->doubt. */
    int (*admit)(void *context, struct disks *disks, struct errmsg *errmsg);
    /* Optional. Follows the last admit() before the first write, with nothing in between. Returns
     * 0 or -ENOMEM. */
    int (*accepted)(void *context, const struct disks *disks);
};

struct open_disk {
    struct device *device; /* NULL for an empty file, or a destination that is missing */
    bool missing;
    bool by_path;
    bool by_lun; /* it was named as the exported @lun */
    uint64_t lun;
    unsigned interruptions; /* the device's count when the present pass began */
};

struct disks {
    const struct job_env *env;
    struct job_spec *spec;
    struct open_disk *each; /* as spec->disks */
    uint64_t len_bytes;
    bool exported;           /* admit() has found that one may be the disk of a LUN */
    bool must_grow;          /* the destination is a file that is too short so far */
    struct device *doubt[2]; /* borrowed: two that the job could use if they were told apart */
    uint64_t doubt_bytes;    /* to read of them from the start, if samples show no difference */
};

static inline struct open_disk *disks_destination(const struct disks *disks)
{
    return &disks->each[disks->spec->source_count];
}

static inline uint64_t open_disk_bytes(const struct open_disk *disk)
{
    return disk->device ? device_bytes(disk->device) : 0;
}

static inline void disks_note_doubt(struct disks *disks, struct device *a, struct device *b)
{
    if (a && b && device_compare(a, b).answer == DISKS_UNKNOWN) {
        disks->doubt[0] = a;
        disks->doubt[1] = b;
    }
}

typedef void disks_ready_fn(void *context, int error, const struct errmsg *errmsg);

/* The first success creates or extends a destination file, unless it is a dry run, and makes @spec
 * identified; later calls accept only the same disks. NULL when out of memory. Otherwise @ready
 * runs once, later. With a @run, its kind may refuse them too. */
struct disks *disks_open(const struct job_env *env, struct job_spec *spec, struct run *run,
                         disks_ready_fn *ready, void *context);
/* Warns of a disk that was to be read to its end, and now goes on past the job's range. */
void disks_note_growth(const struct disks *disks);
/* Asks for an early end, with -ECANCELED. */
void disks_abort(struct disks *disks);
/* Not before @ready has been called. Accepts NULL. */
void disks_close(struct disks *disks);

/* Whether a request failed for a reason that may pass by itself. */
bool fault_is_outage(enum io_fault fault, const struct reply *reply);

#define RESERVATION_DATA_LEN 24

/* PERSISTENT RESERVE IN, READ RESERVATION. The caller sets @done. */
struct io io_read_reservation(uint8_t data[RESERVATION_DATA_LEN]);
