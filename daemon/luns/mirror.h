/* A LUN on two disks. The primary is the truth: reads come from it, and its answer is the host's.
 * Writes also go to the secondary, which is dropped if it fails or keeps a host waiting.
 *
 * Wherever the two may differ is in @pending, or is being written, and all of that is in the
 * write-intent log. resync.h copies what is pending, and this is how it keeps clear of hosts:
 *
 * - It selects a range before it reads it, and the read waits for the writes that came earlier.
 * - A host's write takes its range out of the selection, and goes to both disks.
 * - It writes only what it still selects, and hosts' writes to that wait.
 *
 * So each pass leaves nothing pending, however hard hosts write. Ahead of the copy they write to
 * the primary alone. */
#pragma once

#include "daemon/luns/geometry.h"
#include "daemon/luns/intent_log.h"

/* How long the secondary may keep a host waiting, or answer nothing. */
#define MIRROR_PATIENCE_MS 1500
#define MIRROR_MAX_EXTENTS 65536

/* A place in the order of overlapping requests. Zero it, then fill in the first part. */
struct mirror_turn {
    enum {
        TURN_HOST_WRITE, /* or a flush, whose range is empty */
        TURN_COPY_READ,  /* nothing waits for it */
        TURN_COPY_WRITE
    } kind;
    struct extent range;
    void (*start)(struct mirror_turn *);

    /* Of a host's request, kept up to date by its owner. */
    bool primary_only;
    bool withholds_flush;  /* it is a flush or has FUA, and the secondary is not told so */
    bool awaits_secondary; /* the primary has answered */

    TAILQ_ENTRY(mirror_turn) link;
    unsigned ticks_delayed;
    bool queued, started;
    bool spoiled; /* the disks may differ here even if it succeeds */
    bool missed;  /* and the secondary may lack what was acknowledged */
};

/* A request to the secondary. A fault drops that. */
struct secondary_io {
    struct io io; /* the mirror sets its callback */
    void (*done)(struct secondary_io *);
    /* Optional. The secondary has been dropped, so nothing should wait for @done. */
    void (*abandon)(struct secondary_io *);

    TAILQ_ENTRY(secondary_io) link;
    struct mirror *mirror;
    bool abandoned;
};

struct mirror {
    struct loop *loop;
    struct geometry geometry;
    struct device *primary, *secondary; /* with that geometry; either may be NULL */
    struct extent_set *pending, *selected;
    /* Rises whenever a selection, or a device that was taken from here, is no longer good. */
    unsigned epoch;
    /* The secondary may lack an acknowledged write. Without this, what is pending is only in doubt
     * on the primary. It ends with two flushes that begin when nothing is pending. */
    bool behind;
    /* All of hosts' writes, flushes and FUA reach the secondary. Behind a bulk copy the last two
     * would take long, so this begins after the first of those flushes, and the second makes up for
     * what was withheld. */
    bool passes_all;
    bool needs_both; /* see mirror_need_both() */
    /* The secondary has yet to take a write in good time, so none of a host's waits for it. */
    bool on_probation;
    struct errmsg cause; /* why it last fell behind; empty once it is not */
    uint64_t drops;
    unsigned host_requests;
    uint64_t last_host_ns;
    uint64_t flushes_ended;
    struct intent_log *log;

    /* The rest is mirror.c's. */
    void (*changed)(void *context); /* NULL once closed */
    void *context;
    struct deferred review;
    unsigned references;
    struct device *lasting;
    struct write_watch lun_watch, secondary_watch;
    unsigned interruptions[2]; /* of the primary and the secondary, as last seen */
    TAILQ_HEAD(turn_list, mirror_turn) turns;
    unsigned turns_waiting;
    TAILQ_HEAD(, secondary_io) secondary_ios;
    struct timer tick;
    unsigned silent_ticks, unflushed_ticks;
    struct secondary_io heartbeat;

    struct extent_set *unflushed, *flushing, *scratch;
    uint64_t flushes_begun, flushes_wanted, log_awaits;
    unsigned flushes_in_flight;
    bool flush_ends_lag;
    struct io primary_flush;
    struct secondary_io secondary_flush;
};

/* It has neither disk, and everything is pending. @changed runs, later, whenever the first part of
 * the struct may have changed in a way that gives its owner something to do. @name is for the log.
 * NULL when out of memory. */
struct mirror *mirror_new(struct state *state, const char *name, struct device *lasting,
                          const struct geometry *geometry, void (*changed)(void *context),
                          void *context);
/* Makes what its log holds all that is pending. For start-up only: it runs the loop. */
void mirror_load(struct mirror *mirror);
/* For a mirror with no secondary, and no resync. Its device goes on, with the primary alone. */
void mirror_close(struct mirror *mirror, bool drops_log);

/* @primary may be NULL. Hosts need a new device afterwards; see mirror_device.h. */
void mirror_set_primary(struct mirror *mirror, struct device *primary);
/* For a mirror that has no secondary, and is quiet. */
void mirror_attach(struct mirror *mirror, struct device *secondary);
/* @why is NULL if the secondary is not at fault. Harmless if there is none. */
void mirror_drop(struct mirror *mirror, const struct errmsg *why);
/* For the time in which a restart may take either disk for the truth. It begins with the LUN
 * drained and the secondary current. A write or a flush then succeeds only if it has on both disks,
 * the secondary is not dropped for a fault, and writes that cannot be mirrored wait. */
void mirror_need_both(struct mirror *mirror, bool needs_both);
/* Whether no request to a secondary is in flight, not even to one that was dropped. */
bool mirror_is_quiet(const struct mirror *mirror, bool only_of_writes);
/* For a LUN that has drained, with a secondary and no resync: the disks change places. */
void mirror_swap(struct mirror *mirror);

/* Has both disks flushed. They are once @flushes_ended reaches the result, or else the mirror has
 * taken note of the fault. */
uint64_t mirror_flush(struct mirror *mirror);
/* The secondary is wrong here. @why may be NULL. */
void mirror_mark(struct mirror *mirror, struct extent range, const struct errmsg *why);

/* For mirror_device.c and resync.c. */

void mirror_deselect(struct mirror *mirror, struct extent range);
/* Calls @turn->start, from inside this call or later. */
void mirror_enqueue(struct mirror *mirror, struct mirror_turn *turn);
/* Harmless on one that is not queued. */
void mirror_dequeue(struct mirror *mirror, struct mirror_turn *turn);
/* Dequeues a write that has ended. */
void mirror_end_write(struct mirror *mirror, struct mirror_turn *turn);
void mirror_submit(struct mirror *mirror, struct secondary_io *request);
/* Keeps the struct alive after mirror_close(). */
struct mirror *mirror_ref(struct mirror *mirror);
void mirror_unref(struct mirror *mirror);
