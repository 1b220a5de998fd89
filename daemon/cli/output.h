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

void print_json(const json_t *json);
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
/* One object, a line for each of the columns that it has. */
void print_fields(const json_t *object, const struct column *columns, size_t count);

/* "0.35 s", "12.0 s", "4 min 05 s", "2 h 10 min". */
struct size_text duration_text(double seconds);

/* Draws on standard error, if that is a terminal and there is no --json. @label says what is being
 * done; the rate is measured afresh when it changes. */
void progress_show(const struct options *options, const char *label, uint64_t done, uint64_t total);
/* From an entry of `jobs --json`. */
void progress_show_job(const struct options *options, const json_t *job);
void progress_clear(void);

/* Prints how a copy ended, from an entry of `jobs --json`, and returns the exit status. */
int report_ending(const struct options *options, const json_t *job);
