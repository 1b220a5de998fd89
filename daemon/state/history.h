/* The record of every copy, running or past. Recording never waits for the database. */
#pragma once

#include "copyengine/engine.h"

struct history;
struct record;
struct state;

/* Marks the commands that a crash cut short as failed. For start-up only; see state_borrow().
 * Returns 0 or a negative errno. */
int history_open(struct loop *loop, struct state *state, struct history **out,
                 struct errmsg *errmsg);
/* Every record must have ended. Submits what is not written yet, so close the state afterwards. */
void history_close(struct history *history);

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
    RECORD_CANCELLED,
    RECORD_ENDINGS
};

extern const char *const record_ending_names[RECORD_ENDINGS];

/* NULL when out of memory, which the calls below accept. */
struct record *history_begin(struct history *history, const struct record_start *start);
/* Takes the live progress from @copy until record_end(). */
void record_follow(struct record *record, const struct copy *copy);
/* Frees @record. @reason says why it was not done, and may be NULL. */
void record_end(struct record *record, enum record_ending ending,
                const struct copy_progress *progress, const char *reason);

/* Since the daemon started, of hosts' commands and of jobs. */
struct history_totals {
    uint64_t ended[RECORD_ENDINGS];
    uint64_t bytes_by_method[METHOD_COUNT];
    uint64_t device_commands;
    uint64_t commands_running;
    uint64_t job_failed_unix_s; /* when one last did; 0 if none has */
    uint64_t records_lost;      /* the database was too slow, or failed */
};

struct history_totals history_totals(const struct history *history);
/* A task that is submitted after this call finds every record, with its present progress. */
void history_publish(struct history *history);

/* For jobs, which write their own rows. */
int64_t history_take_id(struct history *history);
void history_count_ending(struct history *history, enum record_ending ending);
void history_count_work(struct history *history, const struct copy_progress *progress);
int64_t history_now_unix_ms(void);
