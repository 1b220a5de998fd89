/* The record of each LUN that was ever exported: its designator, its persistent reservations and
 * the disk behind it. A [lun] section only refers to a record. */
#pragma once

#include "daemon/state/state.h"
#include "transports/scsi/designator.h"

/* It owns its texts, each of which may be NULL. */
struct lun_record {
    uint8_t naa[NAA6_LEN];
    char *reservations; /* what state_save_reservations() was given */
    char *disk;         /* what state_save_disk() was given */
    bool is_new;
    bool is_volatile; /* it is not in the database, so nothing can be saved in it */
    bool needs_disk;  /* the search could not tell without is_disk() */
};

void lun_record_done(struct lun_record *record);

/* Borrowed until task.done runs, which the caller sets. */
struct record_search {
    struct state_task task;
    const struct config *config;
    struct lun_record *records; /* one for each section; zero them before the first search */
    /* Optional; runs on the database's thread. Whether section @index leads to the disk that a
     * record has as @disk. */
    bool (*is_disk)(struct record_search *search, size_t index, const char *disk);
};

/* Finds the record of each [lun] section, durably. If none needs_disk, it makes those that are
 * missing; otherwise search again with is_disk(). */
void state_find_records(struct state *state, struct record_search *search);

/* Both replace a text of the record durably. It is copied, and may be NULL. After a return of 0,
 * @saved runs once, later. */
int state_save_reservations(struct state *state, const uint8_t *naa, const char *json,
                            state_saved_fn *saved, void *context);
/* It is forgotten when the naa key gives the designator to another disk. */
int state_save_disk(struct state *state, const uint8_t *naa, const char *text,
                    state_saved_fn *saved, void *context);
