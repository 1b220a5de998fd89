#include "daemon/cli/job_list.h"

#include "daemon/service/control/request.h"

#include <inttypes.h>
#include <string.h>
#include <time.h>

#define RECENT_ROWS 50
/* A host's commands are one run while they follow each other within this time, and with no more
 * than so many other rows between them. A failure keeps its own row. */
#define RUN_MAX_GAP_S 60
#define RUN_MAX_ROWS_BETWEEN 32

static void format_id(const json_t *row, const char *key, struct cell *out)
{
    format_plain(row, key, out);
    if (json_object_get(row, "last_id"))
        text_append(out->text, sizeof(out->text), "-%" PRIu64, json_count_at(row, "last_id"));
}

static void format_kind(const json_t *row, const char *key, struct cell *out)
{
    format_plain(row, key, out);
    if (json_object_get(row, "last_id"))
        text_append(out->text, sizeof(out->text), " x%" PRIu64, json_count_at(row, "run_length"));
}

static void format_state(const json_t *row, const char *key, struct cell *out)
{
    const char *phase = json_text_at(row, "phase");
    text_copy(out->text, sizeof(out->text), json_text_at(row, key));
    if (phase[0] && strcmp(phase, "copying") != 0)
        text_append(out->text, sizeof(out->text), " (%s)", phase);
}

static void format_bytes(const json_t *row, const char *key, struct cell *out)
{
    uint64_t total = json_count_at(row, "bytes_total");
    format_size(row, key, out);
    if (json_count_at(row, key) != total)
        text_append(out->text, sizeof(out->text), " of %s", text_size(total).text);
}

static void format_rate(const json_t *row, const char *key, struct cell *out)
{
    if (json_count_at(row, key) > 0)
        text_format(out->text, sizeof(out->text), "%s/s", text_size(json_count_at(row, key)).text);
}

static double seconds_of(const json_t *row)
{
    return json_number_value(json_object_get(row, "seconds"));
}

static void format_seconds(const json_t *row, const char *key, struct cell *out)
{
    (void)key;
    text_copy(out->text, sizeof(out->text), duration_text(seconds_of(row)).text);
}

static void print_reason(const json_t *job)
{
    const char *reason = json_text_at(job, "error");
    if (reason[0] || json_text_at(job, "waiting_for")[0])
        print_line("    %s%s", reason, json_text_at(job, "waiting_for"));
    if (json_flag_at(job, "destination_incomplete"))
        print_line("    %s",
                   job_is_unfinished(job)
                       ? "the destination is incomplete until this backup ends"
                       : "it left the destination incomplete; a later backup makes it whole");
}

static void print_warnings(const json_t *job, const char *indent)
{
    const json_t *warnings = json_object_get(job, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++)
        print_line("%swarning: %s", indent, json_string_value(json_array_get(warnings, i)));
}

void print_job_notes(const json_t *job)
{
    print_reason(job);
    print_warnings(job, "    ");
}

static void print_devices(const json_t *row)
{
    print_line("    %s -> %s", json_text_at(row, "source"), json_text_at(row, "destination"));
    print_reason(row);
}

void print_job(const json_t *job)
{
    static const struct column fields[] = {
        { "job", "id", NULL },
        { "kind", "kind", NULL },
        { "state", "state", format_state },
        { "error", "error", NULL },
        { "waiting for", "waiting_for", NULL },
        { "batch", "batch", NULL },
        { "asked by", "requester", NULL },
        { "source", "source", NULL },
        { "destination", "destination", NULL },
        { "incomplete", "destination_incomplete", NULL },
        { "started", "started", NULL },
        { "time", "seconds", format_seconds },
        { "done", "bytes_done", format_bytes },
        { "checkpoint", "bytes_checkpointed", format_size },
        { "read", "bytes_read", format_size },
        { "written", "bytes_written", format_size },
        { "verified", "bytes_verified", format_size },
        { "unreadable", "bytes_unreadable", format_size },
        { "different", "bytes_different", format_size },
        { "rate", "bytes_per_second", format_rate },
        { "method", "method", NULL },
    };
    print_fields(job, fields, COUNT_OF(fields), false);
    print_warnings(job, "");
}

void print_results(const json_t *jobs)
{
    static const struct column all[] = {
        { "ROW", "row", NULL },
        { "ID", "id", NULL },
        { "STATE", "state", NULL },
        { "COPIED", "bytes_done", format_bytes },
        { "RATE", "bytes_per_second", format_rate },
        { "SOURCE", "source", NULL },
        { "DESTINATION", "destination", NULL },
    };
    struct column columns[COUNT_OF(all)];
    size_t count = 0;
    for (size_t i = 0; i < COUNT_OF(all); i++)
        if (i >= 2 || json_count_at(json_array_get(jobs, 0), all[i].key) > 0)
            columns[count++] = all[i];
    print_table(jobs, columns, count, print_job_notes);
}

static time_t started_s(const json_t *row)
{
    struct tm parts = { 0 };
    return strptime(json_text_at(row, "started"), "%Y-%m-%dT%H:%M:%SZ", &parts) ? timegm(&parts)
                                                                                : 0;
}

static bool belongs_to_run(const json_t *older, const json_t *run)
{
    static const char *const keys[] = { "origin", "requester", "kind",
                                        "state",  "source",    "destination" };
    for (size_t i = 0; i < COUNT_OF(keys); i++)
        if (strcmp(json_text_at(older, keys[i]), json_text_at(run, keys[i])) != 0)
            return false;
    return strcmp(json_text_at(older, "origin"), "host") == 0 && !json_text_at(older, "error")[0] &&
           (double)(started_s(run) - started_s(older)) <= seconds_of(older) + RUN_MAX_GAP_S;
}

static void add_count(json_t *run, const char *key, uint64_t more)
{
    json_object_set_new(run, key, json_count(json_count_at(run, key) + more));
}

/* The commands may have run side by side, so the run gets no rate. */
static void add_to_run(json_t *run, const json_t *older)
{
    const char *method = json_text_at(older, "method");
    if (!json_object_get(run, "last_id")) {
        json_object_set(run, "last_id", json_object_get(run, "id"));
        add_count(run, "run_length", 1);
    }
    add_count(run, "run_length", 1);
    add_count(run, "bytes_done", json_count_at(older, "bytes_done"));
    add_count(run, "bytes_total", json_count_at(older, "bytes_total"));
    json_object_set(run, "id", json_object_get(older, "id"));
    json_object_set(run, "started", json_object_get(older, "started"));
    json_object_del(run, "bytes_per_second");
    if (!strstr(json_text_at(run, "method"), method))
        json_object_set_new(
            run, "method",
            json_string(strstr(method, json_text_at(run, "method")) ? method : "several"));
}

/* @rows is oldest first, and @row older still. */
static bool joins_a_run(json_t *rows, const json_t *row)
{
    for (size_t i = 0; i < min_u64(json_array_size(rows), RUN_MAX_ROWS_BETWEEN + 1); i++) {
        if (belongs_to_run(row, json_array_get(rows, i))) {
            add_to_run(json_array_get(rows, i), row);
            return true;
        }
    }
    return false;
}

/* Puts it in @rows, oldest first. Counts in @hidden the older finished entries left out. */
static int fetch_history(const struct options *options, json_t *rows, size_t *hidden)
{
    int status = EXIT_DONE;
    json_int_t before = 0;
    for (size_t got = REQUEST_PAGE_ENTRIES; got == REQUEST_PAGE_ENTRIES;) {
        json_auto_t *page = control_fetch(
            options, json_pack("{ss sI}", "command", "jobs", "before", before), &status);
        json_t *row;
        json_array_foreach (page, got, row) {
            before = (json_int_t)json_count_at(row, "id");
            if (!options->json && joins_a_run(rows, row))
                continue;
            if (!options->all && !options->json && json_array_size(rows) >= RECENT_ROWS &&
                !job_is_unfinished(row))
                ++*hidden;
            else if (json_array_insert(rows, 0, row) < 0)
                return fail(options, EXIT_FAILED, "out of memory");
        }
    }
    return status;
}

int list_jobs(const struct options *options)
{
    static const struct column columns[] = {
        { "ID", "id", format_id },
        { "STATE", "state", format_state },
        { "KIND", "kind", format_kind },
        { "STARTED", "started", NULL },
        { "COPIED", "bytes_done", format_bytes },
        { "RATE", "bytes_per_second", format_rate },
        { "METHOD", "method", NULL },
        { "ASKED BY", "requester", NULL },
    };
    size_t hidden = 0;
    json_auto_t *rows = json_array();
    int status = fetch_history(options, rows, &hidden);
    if (status != EXIT_DONE)
        return status;
    if (options->json)
        print_json(rows);
    else
        print_table(rows, columns, COUNT_OF(columns), print_devices);
    if (hidden > 0)
        print_line("(--all shows %zu older %s)", hidden, hidden == 1 ? "entry" : "entries");
    return EXIT_DONE;
}
