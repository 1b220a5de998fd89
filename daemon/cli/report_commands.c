/* status, ports, luns, aliases, resolve, metrics and reload. */
#include "daemon/cli/control_socket.h"
#include "daemon/cli/subcommands.h"

#include <stdio.h>
#include <string.h>

static void format_duration(const json_t *row, const char *key, struct cell *out)
{
    uint64_t seconds = json_count_at(row, key);
    if (seconds < 60)
        text_format(out->text, sizeof(out->text), "%u s", (unsigned)seconds);
    else
        text_copy(out->text, sizeof(out->text), duration_text((double)seconds).text);
}

static void print_status(const json_t *status)
{
    static const struct column fields[] = {
        { "name", "name", NULL },
        { "version", "version", NULL },
        { "process", "pid", NULL },
        { "running for", "uptime_seconds", format_duration },
        { "LUNs", "luns", NULL },
        { "  of which ready", "luns_ready", NULL },
        { "jobs running", "jobs_running", NULL },
        { "  of which waiting", "jobs_waiting", NULL },
        { "jobs paused", "jobs_paused", NULL },
        { "hosts' copies running", "commands_running", NULL },
        { "copies done", "copies_done", NULL },
        { "copies failed", "copies_failed", NULL },
        { "copies cancelled", "copies_cancelled", NULL },
        { "copied", "bytes_copied", format_size },
        { "buffers in use", "memory_in_use", format_size },
        { "buffer budget", "memory_budget", format_size },
    };
    static const struct column columns[] = { { "SESSION OF", "initiator", NULL },
                                             { "FROM", "address", NULL },
                                             { "ON PORT", "port", NULL } };
    const json_t *sessions = json_object_get(status, "sessions");
    print_fields(status, fields, COUNT_OF(fields), true);
    if (json_array_size(sessions) > 0) {
        putchar('\n');
        print_table(sessions, columns, COUNT_OF(columns), NULL);
    }
}

static void print_ports(const json_t *ports)
{
    static const struct column columns[] = {
        { "PORT", "port", NULL },           { "ROLE", "role", NULL },
        { "PROTOCOL", "protocol", NULL },   { "NAME", "name", NULL },
        { "ADDRESS", "address", NULL },     { "SESSIONS", "sessions", NULL },
        { "INTERFACE", "interface", NULL }, { "ARRAYS", "arrays", NULL },
    };
    print_table(ports, columns, COUNT_OF(columns), NULL);
}

static void format_lun_state(const json_t *row, const char *key, struct cell *out)
{
    text_format(out->text, sizeof(out->text), "%s%s%s",
                json_flag_at(row, key) ? "ready" : "not ready",
                json_flag_at(row, "read_only") ? ", read-only" : "",
                json_flag_at(row, "reserved") ? ", reserved" : "");
}

static void format_lun_device(const json_t *row, const char *key, struct cell *out)
{
    const char *device = json_text_at(row, key);
    text_copy(out->text, sizeof(out->text), device[0] ? device : "(copy manager)");
}

static void print_lun_notes(const json_t *row)
{
    if (json_text_at(row, "problem")[0])
        print_line("    %s", json_text_at(row, "problem"));
    const json_t *move = json_object_get(row, "move");
    if (move)
        print_line("    job %llu (%s) mirrors it to %s",
                   (unsigned long long)json_count_at(move, "id"), json_text_at(move, "phase"),
                   json_text_at(move, "second_device"));
    if (json_text_at(row, "line_to_edit")[0])
        print_line("    %s", json_text_at(row, "line_to_edit"));
}

static void print_luns(const json_t *luns)
{
    static const struct column columns[] = {
        { "LUN", "lun", NULL },
        { "STATE", "ready", format_lun_state },
        { "SIZE", "size_bytes", format_size },
        { "BLOCK", "block_size", NULL },
        { "DESIGNATOR", "designator", NULL },
        { "DEVICE", "device", format_lun_device },
    };
    print_table(luns, columns, COUNT_OF(columns), print_lun_notes);
}

static void print_aliases(const json_t *aliases)
{
    static const struct column columns[] = {
        { "INITIATOR", "initiator", NULL }, { "ISID", "isid", NULL },
        { "PORT", "port", NULL },           { "LUN", "lun", NULL },
        { "ALIAS", "alias", NULL },         { "DESIGNATION", "designation", NULL },
    };
    print_table(aliases, columns, COUNT_OF(columns), NULL);
}

static void print_resolution(const json_t *result)
{
    static const struct column steps[] = { { "SOURCE", "source", NULL },
                                           { "ANSWER", "answer", NULL } };
    static const struct column fields[] = {
        { "device", "device", NULL },
        { "array", "array", NULL },
        { "port", "port", NULL },
        { "path", "path", NULL },
        { "type", "type", NULL },
        { "size", "size_bytes", format_size },
        { "block size", "block_size", NULL },
        { "designators", "device_designators", NULL },
    };
    if (json_array_size(json_object_get(result, "steps")) > 0) {
        print_table(json_object_get(result, "steps"), steps, COUNT_OF(steps), NULL);
        putchar('\n');
    }
    print_fields(result, fields, COUNT_OF(fields), true);
}

/* A bare iSCSI name, or a bare WWPN, stands for LUN 0 of that target. */
static void complete_name(const char *name, char *out, size_t size)
{
    uint64_t wwpn;
    if (wwpn_parse(name, &wwpn) == 0)
        text_format(out, size, "fc://%s/0", name);
    else if (strncasecmp(name, "iqn.", 4) == 0)
        text_format(out, size, "iscsi:///%s%s", name, strchr(name, '/') ? "" : "/0");
    else
        text_copy(out, size, name);
}

int run_resolve(const struct options *options)
{
    char name[LOCATOR_PATH_SIZE];
    struct locator locator;
    struct errmsg errmsg;
    complete_name(options->operands[0], name, sizeof(name));
    if (locator_parse(name, &locator, &errmsg) < 0)
        return fail(options, EXIT_USAGE, "%s", errmsg.text);
    if (locator.kind == LOCATE_PATH)
        return fail(options, EXIT_USAGE, "\"%s\" is not the name of a target or a LUN", name);
    json_auto_t *result = NULL;
    int error = control_ask(options, 0,
                            json_pack("{ss so}", "command", "resolve", "name", json_exact(name)),
                            &result, &errmsg);
    if (!result)
        return status_of_error(options, error, &errmsg);
    json_object_set_new(result, "error", json_shown(error < 0 ? errmsg.text : NULL));
    print_result(options, result, print_resolution);
    if (error < 0)
        say("%s", errmsg.text);
    return error < 0 ? EXIT_FAILED : EXIT_DONE;
}

static void print_label(const char *name, const char *value)
{
    char escaped[4 * LOCATOR_PATH_SIZE];
    text_escape(escaped, sizeof(escaped), value);
    printf("%s=\"", name);
    for (const char *at = escaped; *at; at++)
        printf("%s%c", *at == '"' || *at == '\\' ? "\\" : "", *at);
    putchar('"');
}

static void print_sample(const char *name, const json_t *sample)
{
    json_t *labels = json_object_get(sample, "labels");
    char separator = '{';
    printf("%s", name);
    for (void *at = json_object_iter(labels); at; at = json_object_iter_next(labels, at)) {
        putchar(separator);
        separator = ',';
        print_label(json_object_iter_key(at), json_text_at(labels, json_object_iter_key(at)));
    }
    printf("%s %llu\n", json_object_size(labels) > 0 ? "}" : "",
           (unsigned long long)json_count_at(sample, "value"));
}

static void print_metrics(const json_t *families)
{
    for (size_t i = 0; i < json_array_size(families); i++) {
        const json_t *family = json_array_get(families, i);
        const json_t *samples = json_object_get(family, "samples");
        const char *name = json_text_at(family, "name");
        print_line("# HELP %s %s", name, json_text_at(family, "help"));
        print_line("# TYPE %s %s", name, json_text_at(family, "type"));
        for (size_t j = 0; j < json_array_size(samples); j++)
            print_sample(name, json_array_get(samples, j));
    }
}

static void print_message(const json_t *result)
{
    print_line("%s", json_text_at(result, "message"));
}

int run_report(const struct options *options)
{
    static const struct {
        const char *command;
        void (*print)(const json_t *result);
        bool is_paged;
    } reports[] = {
        { "status", print_status, false },   { "ports", print_ports, false },
        { "luns", print_luns, true },        { "aliases", print_aliases, true },
        { "metrics", print_metrics, false }, { "reload", print_message, false },
    };
    const char *command = options->command;
    int status = EXIT_DONE;
    size_t i = 0;
    while (i + 1 < COUNT_OF(reports) && strcmp(reports[i].command, command) != 0)
        i++;
    json_auto_t *result =
        reports[i].is_paged
            ? control_fetch_list(options, command, &status)
            : control_fetch(options, json_pack("{ss}", "command", command), &status);
    if (json_is_false(json_object_get(result, "applied")))
        return fail(options, EXIT_USAGE, "%s", json_text_at(result, "message"));
    print_result(options, result, reports[i].print);
    return status;
}
