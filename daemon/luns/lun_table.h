/* The daemon's LUNs: which record each [lun] section stands for, and which LUN a disk is. */
#pragma once

#include "daemon/luns/lun.h"

struct lun_table {
    struct lun_list in_use;
    LIST_HEAD(, move) moves;
    /* After lun_table_prepare(), one for each of its configuration's sections. */
    struct lun **prepared;
    size_t prepared_count;

    /* The rest is lun_table.c's. */
    struct services *services;
    struct preparation *preparation;
};

/* NULL when out of memory. */
struct lun_table *lun_table_new(struct services *services);
/* For shutdown only, when every LUN is closed: it runs the loop until a preparation and all moves
 * have ended, and the requests that layers have given up. Accepts NULL. */
void lun_table_free(struct lun_table *table);

/* Refuses a @config that would take a disk away from a LUN that is moving or has moved. Returns 0
 * or -EBUSY. */
int lun_table_check(const struct lun_table *table, const struct config *config,
                    struct errmsg *errmsg);
/* Gives each section of @config its LUN: the one in use with that record and disk, or else a new
 * one. Changes no LUN. One call at a time. After a return of 0, @done runs once, later. */
int lun_table_prepare(struct lun_table *table, struct config *config, state_saved_fn *done,
                      void *context);
/* Drops the prepared LUNs, of which those that were put to use live on. */
void lun_table_release(struct lun_table *table);

/* The LUN whose device should be used for @found, which was opened by some name: one that exports
 * the very same blocks, and is ready if any such is. NULL if there is none. */
struct lun *lun_table_find(const struct lun_table *table, const struct device *found);
