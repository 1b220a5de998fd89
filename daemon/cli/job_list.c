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
    json_t *shown = json_copy((json_t *)job);
    for (size_t i = 0; i < COUNT_OF(fields); i++)
        if (json_is_null(json_object_get(job, fields[i].key)))
            json_object_del(shown, fields[i].key);
    print_fields(shown, fields, COUNT_OF(fields));
    json_decref(shown);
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

/* @rows is newest first. */
static bool joins_a_run(json_t *rows, const json_t *row)
{
    size_t count = json_array_size(rows);
    for (size_t back = 1; back <= min_u64(count, RUN_MAX_ROWS_BETWEEN + 1); back++) {
        if (belongs_to_run(row, json_array_get(rows, count - back))) {
            add_to_run(json_array_get(rows, count - back), row);
            return true;
        }
    }
    return false;
}

/* Newest first, as the daemon pages them. Counts in @hidden the older finished entries left out. */
static json_t *fetch_history(const struct control_socket *control, size_t *hidden)
{
    const struct options *options = control->options;
    json_t *rows = json_array();
    json_int_t before = 0;
    for (size_t got = REQUEST_PAGE_ENTRIES; rows && got == REQUEST_PAGE_ENTRIES;) {
        json_t *page =
            control_fetch(control, json_pack("{ss sI}", "command", "jobs", "before", before));
        if (!page) {
            json_decref(rows);
            return NULL;
        }
        json_t *row;
        json_array_foreach (page, got, row) {
            before = (json_int_t)json_count_at(row, "id");
            if (!options->json && joins_a_run(rows, row))
                continue;
            if (options->all || options->json || json_array_size(rows) < RECENT_ROWS ||
                job_is_unfinished(row))
                rows = json_appended(rows, json_incref(row));
            else
                ++*hidden;
        }
        json_decref(page);
    }
    return rows;
}

int list_jobs(const struct control_socket *control)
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
    json_t *newest_first = fetch_history(control, &hidden);
    if (!newest_first)
        return EXIT_FAILED;
    json_t *rows = json_array();
    for (size_t i = json_array_size(newest_first); i-- > 0;)
        rows = json_appended(rows, json_incref(json_array_get(newest_first, i)));
    json_decref(newest_first);
    if (!rows)
        return fail(control->options, EXIT_FAILED, "out of memory");

    if (control->options->json)
        print_json(rows);
    else
        print_table(rows, columns, COUNT_OF(columns), print_devices);
    if (hidden > 0)
        print_line("(--all shows %zu older %s)", hidden, hidden == 1 ? "entry" : "entries");
    json_decref(rows);
    return EXIT_DONE;
}
