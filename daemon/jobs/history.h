/* The record of every copy, running or past. Recording never waits for the database. */
#pragma once

#include "copyengine/engine.h"

struct history;
struct record;

/* All of it is copied. */
struct record_start {
    const char *kind;      /* "xcopy", "token", "rebuild", "xdwrite", ... */
    const char *requester; /* the initiator's name */
    const char *source, *destination;
    uint64_t bytes_total;
};

enum record_ending {
    RECORD_DONE,
    RECORD_FAILED,
    RECORD_CANCELLED
};

/* NULL when out of memory, which the calls below accept. */
struct record *history_begin(struct history *history, const struct record_start *start);
/* Takes the live progress from @copy until record_end(). */
void record_follow(struct record *record, const struct copy *copy);
/* Frees @record. @reason says why it was not done, and may be NULL. */
void record_end(struct record *record, enum record_ending ending,
                const struct copy_progress *progress, const char *reason);
