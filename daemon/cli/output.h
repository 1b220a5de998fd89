/* What xcopyctl prints. All text from outside is escaped on its way to the terminal. */
#pragma once

#include "daemon/cli/options.h"
#include "daemon/state/json.h"

/* One line on standard error, in place of the progress bar if that is showing. */
PRINTF_LIKE(1) void say(const char *format, ...);
bool is_compare(const struct options *options);
/* Says it, with --json also prints {"error": ...}, and returns @status; for `compare`,
 * EXIT_TROUBLE. */
PRINTF_LIKE(3) int fail(const struct options *options, int status, const char *format, ...);

/* EXIT_DONE for an @error of 0. Otherwise it fails, and -EINVAL is wrong usage. */
int status_of_error(const struct options *options, int error, const struct errmsg *errmsg);

void print_json(const json_t *json);
/* With --json as it is, and otherwise through @print. Prints nothing for NULL. */
void print_result(const struct options *options, const json_t *result,
                  void (*print)(const json_t *result));
/* One line on standard output. */
PRINTF_LIKE(1) void print_line(const char *format, ...);

struct cell {
    char text[2048];
};

struct column {
    const char *heading;
    const char *key;
    /* Optional. By default a value is shown as it is, and a missing one as "-". */
    void (*format)(const json_t *row, const char *key, struct cell *out);
};

void format_plain(const json_t *row, const char *key, struct cell *out);
void format_size(const json_t *row, const char *key, struct cell *out);
/* @note, if not NULL, may add a line under each row. */
void print_table(const json_t *rows, const struct column *columns, size_t count,
                 void (*note)(const json_t *row));
/* One object, a line for each of the columns that it has; with @shows_null also for a null. */
void print_fields(const json_t *object, const struct column *columns, size_t count,
                  bool shows_null);

/* "0.35 s", "12.0 s", "4 min 05 s", "2 h 10 min". */
struct size_text duration_text(double seconds);

struct progress {
    const char *label; /* what is being done; the rate is measured afresh when it changes */
    uint64_t done, total;
    uint64_t id;             /* 0 if it is no job in the daemon */
    size_t jobs, jobs_ended; /* 0 unless it is of several */
};

/* On standard error: with --progress json a line each second, and otherwise the bar, if that is a
 * terminal and there is no --json. */
void progress_show(const struct options *options, const struct progress *progress);
/* Takes the bar away, or prints the last line. */
void progress_end(const struct options *options, const struct progress *progress);
/* From an entry of `jobs --json`. */
void progress_show_job(const struct options *options, const json_t *job);
void progress_clear(void);

bool job_is_unfinished(const json_t *job);
int job_exit_status(const json_t *job);
/* Says those of its "warnings" that have not been said yet. */
void say_warnings(const json_t *job);
/* Prints how a copy ended, from an entry of `jobs --json`, and returns the exit status. */
int report_ending(const struct options *options, const json_t *job);
/* Whether it is a move that is under way, with both disks current. */
bool move_is_ready(const json_t *job);
/* Where a move stands, and what to do next. */
void print_move(const json_t *job);
