/* An exported LUN: its record, and the disk behind it, which it keeps open under a lasting device.
 *
 * A LUN is made by the table (lun_table.h), and does nothing until lun_configure(). It knows no
 * host: the device server hears of each change through lun_listen(). */
#pragma once

#include "daemon/config/config.h"
#include "daemon/luns/lasting_device.h"
#include "daemon/services.h"
#include "daemon/state/lun_records.h"

enum lun_event {
    LUN_OPENING, /* the disk is likely to be there in a moment, so commands should wait */
    LUN_OPENING_ENDED,
    LUN_FIRST_TRY_ENDED, /* comes once, also for a LUN with no disk */
    LUN_DISK_LOST,       /* what it holds may change unseen */
    LUN_RESIZED,
    LUN_PROTECTION_CHANGED,
    LUN_PROVISIONING_CHANGED,
    LUN_SNAPSHOT_CHANGED, /* the name that it exports means a new snapshot */
};

/* What a move or a snapshot keeps on a LUN. One that only has to hear of writes, or to delay them,
 * watches lun->lasting and adds no device to the stack. */
struct lun_layer {
    /* Called whenever the stack is built, from the disk up, while the LUN is drained. Returns the
     * device to put over @beneath, which the layer keeps alive, or else @beneath. When the LUN lets
     * go of its disk, it is called with NULL, and returns that; requests may still be running. */
    struct device *(*stack)(struct lun_layer *layer, struct device *beneath);
    /* The LUN is going out of use, by a reload or at shutdown. The layer is removed already. */
    void (*closed)(struct lun_layer *layer);
    bool is_lowest; /* the mirror, so that all other layers see one disk throughout a move */
    TAILQ_ENTRY(lun_layer) link;
};

struct lun {
    struct lun_record record;        /* its reservations are those that the LUN began with */
    const struct lun_config *config; /* replaced by a reload */
    struct device *device;           /* the lasting device; NULL unless the disk is open */
    const struct device_info *disk;  /* as it was last open; all zeros if it never was */
    struct errmsg not_ready;         /* why there is no @device */
    bool needs_operator;             /* a disk is there, and it is the wrong one */
    struct device *lasting;          /* also while it has no stack, and at first no size */
    struct move *move;               /* see move.h */
    unsigned disk_doubts; /* how often it has taken a disk that may not be the recorded one */
    /* Hosts' copies that write its disk without passing @device. They would not follow a switch. */
    unsigned direct_writers;

    /* The rest is for lun.c and lun_placement.c. */
    LIST_ENTRY(lun) link;
    struct lun_list *peers; /* set from the first lun_configure() to lun_close() */
    unsigned references;
    struct services *services;
    struct config *config_owner;
    void (*listener)(void *context, enum lun_event event);
    void *context;
    TAILQ_HEAD(, lun_layer) layers; /* from the disk up */
    struct suspension suspension, restacking;
    struct locator moved_locator; /* of record.moved_to */
    bool line_names_disk;         /* the next section does, so record.moved_to is over */
    struct device *found;         /* accepted, and waiting for @lasting to drain */
    struct lookup *lookup;
    struct timer next_attempt;
    struct timer patience; /* armed while commands wait for the disk */
    uint64_t retry_ms;
    uint64_t missed_ns; /* since when the open disk has not been found; 0 if it has */
    bool on_first_try;
    bool may_create;     /* the file may be made, or extended to the configured size */
    bool seen_not_ready; /* a host may have been told so */
    bool restored;       /* it has taken another file for its own */
};

/* The LUNs that are in use. */
LIST_HEAD(lun_list, lun);

/* Takes over the texts of @record. @line is one of @config's. NULL when out of memory. */
struct lun *lun_new(struct services *services, struct config *config, const struct lun_config *line,
                    struct lun_record *record);
struct lun *lun_ref(struct lun *lun);
/* Accepts NULL. The last reference must not go before lun_close(), if it was ever configured. */
void lun_unref(struct lun *lun);

void lun_listen(struct lun *lun, void (*listener)(void *context, enum lun_event event),
                void *context);
/* Puts it in use among @peers. Opens the disk, in the background, for the first time or if @line
 * asks for more than the last one did. A local disk is measured again. */
void lun_configure(struct lun *lun, struct lun_list *peers, struct config *config,
                   const struct lun_config *line);
/* Lets go of the disk if it has been found stale or unreachable. */
void lun_check(struct lun *lun);
/* The snapshot that it exports may have come or gone. */
void lun_look_again(struct lun *lun);
static inline bool lun_has_layers(const struct lun *lun)
{
    return !TAILQ_EMPTY(&lun->layers);
}

/* For good. Whoever still has a reference to its device can go on using that, unless it had
 * layers, which would miss the writes. */
void lun_close(struct lun *lun);

/* At start-up, add layers to the prepared LUNs before the server is configured, so that no write
 * passes without them. Later, a change to the stack takes effect with lun_restack(). */
void lun_add_layer(struct lun *lun, struct lun_layer *layer);
void lun_remove_layer(struct lun *lun, struct lun_layer *layer);
/* For a LUN that has drained; see lasting_device_suspend(). Does nothing if it has no disk. */
void lun_restack(struct lun *lun);
/* Drains it first. */
void lun_restack_soon(struct lun *lun);

/* The name by which its disk is opened: the section's, unless it has been moved. NULL if none. */
const char *lun_disk_name(const struct lun *lun);
const struct locator *lun_locator(const struct lun *lun);
/* Takes over the texts of @placement, and leaves it empty. */
void lun_set_placement(struct lun *lun, struct lun_record *placement);
/* For a LUN that has drained, ready or not: makes it ready on @disk, which its placement names. */
void lun_switch_disk(struct lun *lun, struct device *disk);
/* What the operator should change in the section of a LUN that has moved. */
struct errmsg lun_line_to_edit(const struct lun_config *line, const char *moved_to);
/* Says nothing unless a move that is over has left the section out of date. */
void lun_log_line_to_edit(const struct lun *lun);

static inline bool lun_in_use(const struct lun *lun)
{
    return lun->peers != NULL;
}

static inline bool lun_exports_snapshot(const struct lun *lun)
{
    return lun->config->locator.snapshot[0] != '\0';
}

/* What a copy is to use; NULL unless it is ready. A snapshot is used without the lasting device, so
 * that no copy goes on into the next one of that name. */
struct device *lun_device_for_copy(const struct lun *lun);
/* Whether a request would be served now. */
bool lun_is_ready(const struct lun *lun);
/* Whether @device is its disk. One that is not ready goes by the disk that it last had, or else by
 * its configured name. */
struct identity_match lun_compare(const struct lun *lun, const struct device *device);
