/* The move of a LUN to another disk: a mirror on the LUN, and what keeps its second disk open and
 * current. The second disk is the new one at first, and after a switch the old one.
 *
 * A move is kept in the LUN's record, and belongs to the LUN, not to the job that began it. So it
 * mirrors and logs from start-up on, whether or not the job is running; only its copying can be
 * paused. switchover.h changes the disk that is the truth, and commits. */
#pragma once

#include "daemon/luns/lun_table.h"
#include "daemon/luns/resync.h"

struct move_settings {
    bool copies; /* false while it is paused */
    bool verify, skips_holes;
    uint64_t rate_bytes;
    /* Optional. Called from the loop when what is shown of the move may have changed, and once
     * more, with NULL, when it has ended and writes no more. */
    void (*changed)(void *context, struct move *move);
    void *context;
};

struct move {
    int64_t job;
    struct lun *lun;
    bool switched;
    bool ended; /* cancelled or committed; it lingers until no write to the second disk is left */
    char *second_name;
    struct mirror *mirror;
    bool has_repaired; /* verifying has found a difference */
    uint64_t work_ns;  /* spent copying, as of move_take_work(); for its caller to reset */

    /* The rest is for the files that are named after moves, and for switchover.c. */
    LIST_ENTRY(move) link;
    struct lun_layer layer;
    struct device *device; /* the mirror's, in the LUN's stack */
    struct move_settings settings;
    char *second_disk; /* see recorded_disk.h */
    struct identity second_identity;
    bool had_geometry, verified;
    bool unsaved, saving, closed, saw_restored;
    struct timer next_save;
    /* Set while a switchover has the move, and hears of changes. */
    void (*switching)(void *context);
    void *switchover;

    struct lookup *lookup;
    struct timer pause;
    uint64_t pause_ms, last_trouble_ns, drops_seen;
    struct errmsg logged;
    bool was_current;

    struct resync *resync;
    enum move_pass {
        PASS_SAMPLE,
        PASS_COPY,
        PASS_VERIFY
    } pass;
    struct copy_progress work, counted;
    uint64_t counted_ns;
    struct extent_set *samples, *unverified, *different, *unreadable;
    bool salvages; /* passes step over what cannot be read */
    bool narrows;  /* and have stepped over more than bad blocks */
    bool by_block; /* this one reads a block at a time */
    struct errmsg unreadable_text;
    struct deferred review;
};

static inline uint64_t move_bytes(const struct move *move)
{
    return geometry_bytes(&move->mirror->geometry);
}

/* For a LUN that has had its disk, and is not moving. @disk has been shown to be another than the
 * LUN's, and is opened again by @name. The move is paused. NULL when out of memory. */
struct move *move_begin(struct lun *lun, int64_t job, const char *name,
                        const struct device_info *disk);
/* Takes up the moves in the records of the prepared LUNs, paused, if @is_unfinished says so of
 * their jobs. For start-up only: it runs the loop. Returns 0 or -ENOMEM. */
int moves_restore(struct lun_table *table, bool (*is_unfinished)(void *context, int64_t job),
                  void *context);
void move_configure(struct move *move, const struct move_settings *settings);
/* Leaves the LUN on its old disk. Returns 0, or -EBUSY if it is switched or being switched. */
int move_cancel(struct move *move, struct errmsg *errmsg);

/* The move of @job, unless it has ended. */
struct move *move_find(const struct lun_table *table, int64_t job);
/* Whether @device is the second disk. Different if it is the LUN's own. */
struct identity_match move_compare(const struct move *move, const struct device *device);
/* A move that forbids writing to @device, other than through its LUN; NULL if there is none. */
const struct move *move_guarding(const struct lun_table *table, const struct device *device);

/* Whether the second disk has every acknowledged write, and has passed the checks. */
bool move_is_current(const struct move *move);
/* Whether it is open, and takes writes. */
bool move_has_second_disk(const struct move *move);
/* "copying", which includes verifying, "ready" or "switched". */
const char *move_phase(const struct move *move);
/* Why the second disk has fallen behind; NULL if it is current, or has been well all along. */
const char *move_lag_cause(const struct move *move);
bool move_awaits_verification(const struct move *move);
uint64_t move_bytes_verified(const struct move *move);
/* What has been copied since the last call. */
struct copy_progress move_take_work(struct move *move);

/* For switchover.c. */

/* Both follow the commit of @placement, and take over its texts. The LUN has drained for a switch.
 */
void move_switch(struct move *move, struct lun_record *placement);
void move_end(struct move *move, struct lun_record *placement);
void move_review_soon(struct move *move);
