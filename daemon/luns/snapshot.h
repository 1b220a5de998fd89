/* Snapshots and change records.
 *
 * A LUN that has any has a tracker, which watches its lasting device. It notes each write in the
 * newest change record, and delays it until the frozen snapshots have the old data. A record runs
 * from its snapshot to the next, so what has changed between two is the union of some records.
 *
 *   frozen     It can be read: from its store where the LUN has been written, or else from the LUN.
 *   released   Its data has been freed. Its record goes on.
 *   lost       The same, but nobody asked for that.
 *
 * A snapshot can be freed whenever the loop runs, so keep its ID rather than a pointer. */
#pragma once

#include "daemon/luns/intent_log.h"
#include "daemon/luns/lun.h"
#include "daemon/luns/snapshot_store.h"
#include "daemon/state/json.h"

#define SNAPSHOTS_MAX_FOR_LUN 32
#define SNAPSHOT_MAX_LUNS 64 /* that are frozen together */
#define SNAPSHOT_UNIT_BYTES (64 * KIB)
/* A record that would have more grows coarser instead. */
#define CHANGE_RECORD_MAX_EXTENTS 100000
#define SNAPSHOT_ID_SIZE 17

enum snapshot_state {
    SNAPSHOT_FROZEN,
    SNAPSHOT_RELEASED,
    SNAPSHOT_LOST
};

struct snapshot {
    TAILQ_ENTRY(snapshot) link;
    struct tracker *tracker;
    char id[SNAPSHOT_ID_SIZE]; /* random; it names the files and the sets */
    char name[SNAPSHOT_NAME_SIZE];
    uint64_t serial; /* rises in the order of freezing; not saved */
    enum snapshot_state state;
    bool pending; /* frozen, but not yet to be seen by anybody */
    int64_t created_unix_s;
    int64_t job; /* the backup that took it, or 0 */
    char loss[192];
    bool lost_in_crash;

    struct extent_set *changes;
    char doubt[96]; /* if not empty, why the record holds everything */

    /* While it is frozen. */
    char *folder; /* NULL for the default one */
    struct snapshot_store *store;
    struct extent_set *kept;   /* no longer to be read from the LUN */
    struct extent_set *stored; /* of that, what is in the store; the rest is zeros */
    struct device *device;     /* made when it is first asked for */
};

TAILQ_HEAD(snapshot_list, snapshot);

struct tracker {
    TAILQ_ENTRY(tracker) link;
    struct snapshot_table *table;
    char id[SNAPSHOT_ID_SIZE];      /* names its write-intent log */
    struct snapshot_list snapshots; /* the oldest first */

    /* The LUN as the snapshots know it. */
    uint8_t naa[NAA6_LEN];
    int64_t origin;
    unsigned number;
    uint64_t size_bytes;
    uint32_t block_len;

    struct lun *lun;
    bool lun_closed;
    unsigned disk_doubts; /* the LUN's count, as last seen */
    struct lun_layer layer;
    struct write_watch watch;
    struct write_watch recorded_watch; /* of the LUN's recorded disk, until the LUN has opened */
    struct intent_log *log;
    bool unsaved, must_settle, settling;

    TAILQ_HEAD(, preservation) preservations; /* see copy_before_write.h */
    size_t preserving;
};

/* Waits for all that was changed before to be durable. Zero it, then set @saved. */
struct snapshots_waiter {
    void (*saved)(struct snapshots_waiter *waiter, const struct errmsg *errmsg);
    TAILQ_ENTRY(snapshots_waiter) link;
    uint64_t save;
};

struct snapshot_table {
    struct services *services;
    TAILQ_HEAD(, tracker) trackers;
    json_t *backups; /* see backups.h */
    uint64_t serial;
    size_t creations;
    size_t busy; /* stores and requests that shutdown has to wait for */

    struct extent_set *everything;
    TAILQ_HEAD(, snapshots_waiter) waiters;
    struct deferred next_save;
    struct timer retry;
    uint64_t saves; /* that have begun */
    bool changed;   /* in more than the records */
    bool saving, save_again, save_failed;
    bool stopped; /* nothing can be written any more, and the stores are durable */
};

#define SNAPSHOT_TABLE_FOREACH(snapshot_, table)                                      \
    for (struct snapshot * (snapshot_) = snapshot_table_next(table, NULL); snapshot_; \
         (snapshot_) = snapshot_table_next(table, snapshot_))

/* snapshot.c: one snapshot. */

const char *snapshot_state_name(enum snapshot_state state);
/* Returns false if there are no random bytes. */
bool snapshot_new_id(char id[SNAPSHOT_ID_SIZE]);
/* A frozen one with no store and no tracker. NULL when out of memory. */
struct snapshot *snapshot_new(const char *id, const char *name, const char *folder);
/* For one that has no tracker. Accepts NULL. */
void snapshot_free(struct snapshot *snapshot, bool removes_files);
/* The start of the names of this daemon's files, and the folder that is used without a
 * snapshot_dir. */
struct errmsg snapshot_file_prefix(const struct snapshot_table *table);
bool snapshot_default_folder(const struct snapshot_table *table, char out[LOCATOR_PATH_SIZE]);
/* Returns false when out of memory. */
bool snapshot_add_store(struct snapshot_table *table, struct snapshot *snapshot,
                        uint64_t size_bytes);
void snapshot_release(struct snapshot *snapshot);
/* Does nothing unless it is frozen. */
PRINTF_LIKE(2) void snapshot_lose(struct snapshot *snapshot, const char *format, ...);
/* The snapshot before it takes over its record. */
void snapshot_delete(struct snapshot *snapshot);
/* Lends its device. Returns 0, -EAGAIN while its LUN is not ready, or another negative errno. */
int snapshot_open(struct snapshot *snapshot, struct device **out, struct errmsg *errmsg);

/* Whether @old is of the same LUN as @new, and not younger. */
bool snapshot_precedes(const struct snapshot *old, const struct snapshot *new);
/* Adds to @out what has changed from @old to @new, or with NULL until now, between @from_bytes and
 * *@end_bytes. It lowers *@end_bytes to the disk's size, and rather than take more than @most
 * extents of a record. Returns NULL, or why everything counts as changed. */
const char *snapshot_changes_part(const struct snapshot *old, const struct snapshot *new,
                                  uint64_t from_bytes, uint64_t *end_bytes, size_t most,
                                  struct extent_set *out);
/* All of that. */
const char *snapshot_changes(const struct snapshot *old, const struct snapshot *new,
                             struct extent_set *out);

/* tracker.c: the snapshots of one LUN. */

/* It has no LUN yet. NULL when out of memory. */
struct tracker *tracker_new(struct snapshot_table *table, const char *id);
/* Returns false when out of memory. */
bool tracker_attach(struct tracker *tracker, struct lun *lun);
void tracker_detach(struct tracker *tracker, bool drops_log);
/* With @for_good, its files and its log go too. */
void tracker_free(struct tracker *tracker, bool for_good);
/* The LUN may have changed unseen: its snapshots are lost, and everything has changed. */
void tracker_doubt(struct tracker *tracker, const char *why);
/* Has the LUNs that export one of its snapshots look again. */
void tracker_tell_exports(const struct tracker *tracker);
/* These accept and may return NULL. The second also finds a pending one. */
struct tracker *tracker_of(const struct snapshot_table *table, const struct lun *lun);
struct snapshot *tracker_find(const struct tracker *tracker, const char *name);

/* snapshot_table.c: all of them, and their saving. */

/* Loads them onto the prepared LUNs. For start-up only: it runs the loop. Returns 0 or a negative
 * errno; close *@out, if it is set, in either case. */
int snapshot_table_open(struct services *services, struct snapshot_table **out,
                        struct errmsg *errmsg);
/* Call it after each reload. */
void snapshot_table_reconfigure(struct snapshot_table *table);
/* For shutdown only, when nothing can be written any more: it runs the loop. Accepts NULL. */
void snapshot_table_close(struct snapshot_table *table);
/* Has the table saved soon. @waiter may be NULL; otherwise it is called once, later. */
void snapshot_table_save(struct snapshot_table *table, struct snapshots_waiter *waiter);
/* The same when nothing but the records has changed. */
void snapshot_table_save_records(struct snapshot_table *table);
void snapshots_waiter_cancel(struct snapshot_table *table, struct snapshots_waiter *waiter);

/* Pass NULL for the first. Pending ones are included. */
struct snapshot *snapshot_table_next(const struct snapshot_table *table,
                                     const struct snapshot *snapshot);
struct snapshot *snapshot_with_id(const struct snapshot_table *table, const char *id);
/* NULL unless @device is that of a frozen snapshot. */
struct snapshot *snapshot_with_device(const struct snapshot_table *table,
                                      const struct device *device);
/* The LUN in use that a LOCATE_LUN names, whether or not with a snapshot. NULL if there is none. */
struct lun *snapshot_table_lun(const struct snapshot_table *table, const struct locator *locator,
                               struct errmsg *errmsg);
/* NULL, with a message, if @lun has none of that name. */
struct snapshot *snapshot_named(const struct snapshot_table *table, const struct lun *lun,
                                const char *name, struct errmsg *errmsg);
/* snapshot_open() for lun:N@NAME. */
int snapshot_table_device(const struct snapshot_table *table, const struct locator *locator,
                          struct device **out, struct errmsg *errmsg);

/* snapshot_creation.c */

/* @error is 0, -EAGAIN for a cause that may pass, or another negative errno. */
typedef void snapshot_created_fn(void *context, int error, const struct errmsg *errmsg);

/* Freezes all of @luns at one instant, or none. @job is as in struct snapshot. After a return of 0,
 * @done runs once, later. */
int snapshot_create(struct snapshot_table *table, const char *name, struct lun *const *luns,
                    size_t count, int64_t job, snapshot_created_fn *done, void *context,
                    struct errmsg *errmsg);
