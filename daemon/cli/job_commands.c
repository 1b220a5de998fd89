/* copy, rebuild, jobs, wait, pause, resume and cancel. */
#include "daemon/cli/control_socket.h"
#include "daemon/cli/subcommands.h"
#include "daemon/cli/transfer.h"
#include "daemon/config/paths.h"
#include "daemon/jobs/job_json.h"
#include "daemon/service/control/request.h"
#include "transports/file/file.h"

#include <errno.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>
#include <uv.h>

#define RESTART_PATIENCE_MS 30000
#define RECENT_ENTRIES 50

static volatile sig_atomic_t interrupted;

/* The daemon has another working folder than ours. */
static int name_disk(struct job_disk *disk, const char *text, struct errmsg *errmsg)
{
    struct locator locator;
    if (locator_parse(text, &locator, errmsg) < 0)
        return -EINVAL;
    if (locator.kind != LOCATE_PATH || locator.path[0] == '/') {
        disk->name = strdup(locator.kind == LOCATE_URL ? locator.url : text);
    } else {
        char *folder = getcwd(NULL, 0);
        if (folder && asprintf(&disk->name, "%s/%s", folder[1] ? folder : "",
                               strncmp(text, "./", 2) == 0 ? text + 2 : text) < 0)
            disk->name = NULL;
        free(folder);
    }
    return disk->name ? 0 : errmsg_set(errmsg, -errno, "%s: %s", text, strerror(errno));
}

static int name_map_file(struct job_spec *spec, const char *text, struct errmsg *errmsg)
{
    char path[LOCATOR_PATH_SIZE];
    int error = text[0] ? path_resolve(NULL, text, path, sizeof(path)) : -ENOENT;
    if (error < 0)
        return errmsg_set(errmsg, error, "--salvage \"%s\": %s", text, strerror(-error));
    file_describe_path(path, spec->map_seen_as, sizeof(spec->map_seen_as));
    spec->map_path = strdup(path);
    return spec->map_path ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

static int fill_spec(const struct options *options, struct job_spec *spec, struct errmsg *errmsg)
{
    bool rebuilds = spec->kind == &rebuild_kind;
    spec->verify = options->verify != NULL;
    spec->skips_holes =
        spec->kind == &compare_kind ? !options->full : spec->verify && options->verify[0];
    spec->changes_only = options->changes;
    spec->retries = options->retries;
    if (options->salvage && name_map_file(spec, options->salvage, errmsg) < 0)
        return -EINVAL;
    spec->len_bytes = options->len_bytes;
    spec->rate_bytes = options->rate_bytes;
    for (size_t i = 0; i < spec->source_count; i++) {
        const char *name = rebuilds ? options->from.each[i] : options->operands[0];
        spec->disks[i].at_bytes = options->source_at;
        if (name_disk(&spec->disks[i], name, errmsg) < 0)
            return -EINVAL;
    }
    struct job_disk *destination = &spec->disks[spec->source_count];
    destination->at_bytes = options->destination_at;
    return name_disk(destination, options->operands[rebuilds ? 0 : 1], errmsg);
}

static bool is_unfinished(const json_t *job)
{
    const char *state = json_text_at(job, "state");
    return strcmp(state, "running") == 0 || strcmp(state, "paused") == 0;
}

static void note_interrupt(int signal_number)
{
    interrupted = signal_number;
}

/* Says each new reason why the job stands still, once. */
static void mention_standstill(const json_t *job, struct errmsg *mentioned)
{
    unsigned long long id = json_count_at(job, "id");
    struct errmsg now = { "" };
    if (strcmp(json_text_at(job, "state"), "paused") == 0)
        errmsg_set(&now, 0, "job %llu is paused; \"xcopyctl resume %llu\" lets it go on", id, id);
    else if (json_text_at(job, "waiting_for")[0])
        errmsg_set(&now, 0, "job %llu waits: %s", id, json_text_at(job, "waiting_for"));
    if (now.text[0] && strcmp(now.text, mentioned->text) != 0)
        say("%s", now.text);
    *mentioned = now;
}

/* A daemon that is busy or away does not linger, so then the wait is ours. */
static void await_turn(uint64_t *next_ns)
{
    uint64_t now_ns = uv_hrtime();
    if (now_ns < *next_ns)
        usleep((useconds_t)((*next_ns - now_ns) / 1000));
    *next_ns = max_u64(now_ns, *next_ns) + REQUEST_LINGER_MS * NS_PER_MS;
}

/* Once the job has been @seen, this sits out a restart of the daemon, as the job does. */
static int follow(const struct control_socket *control, json_int_t id, bool seen)
{
    const struct options *options = control->options;
    struct errmsg mentioned = { "" };
    uint64_t absent_ms = 0;
    sigaction(SIGINT,
              &(struct sigaction){ .sa_handler = note_interrupt, .sa_flags = (int)SA_RESETHAND },
              NULL);
    for (uint64_t next_ns = 0; !interrupted;) {
        struct errmsg errmsg;
        json_t *job;
        if (seen)
            await_turn(&next_ns);
        json_t *request = json_pack("{ss sI sb}", "command", "job", "id", id, "linger", seen);
        int error = control_ask(control, request, &job, &errmsg);
        if (error < 0) {
            json_decref(job);
            if (error == -EREMOTE || !seen)
                return fail(options, EXIT_FAILED, "%s", errmsg.text);
            if (absent_ms > RESTART_PATIENCE_MS)
                return fail(options, EXIT_FAILED, "%s; job %lld goes on when it is back",
                            errmsg.text, id);
            if (absent_ms == 0)
                say("%s; waiting for it to come back", errmsg.text);
            absent_ms += REQUEST_LINGER_MS;
            continue;
        }
        if (!is_unfinished(job)) {
            int status = report_ending(options, job);
            json_decref(job);
            return status;
        }
        seen = true;
        absent_ms = 0;
        mention_standstill(job, &mentioned);
        progress_show_job(options, job);
        json_decref(job);
    }
    return fail(options, EXIT_FAILED,
                "job %lld goes on in the daemon; use \"xcopyctl wait %lld\" or \"xcopyctl cancel "
                "%lld\"",
                id, id, id);
}

static json_t *start_request(const struct job_spec *spec)
{
    const char *user = getuid() == 0 ? getenv("SUDO_USER") : NULL;
    const struct passwd *account = user ? NULL : getpwuid(getuid());
    if (!user)
        user = account ? account->pw_name : "";
    return json_merged(job_spec_to_json(spec),
                       json_pack("{ss so}", "command", "start", "user", json_shown(user)));
}

static int run_in_daemon(const struct options *options, struct job_spec *spec)
{
    for (size_t i = 0; i <= spec->source_count; i++) {
        if (spec->disks[i].name[0] == '/')
            file_describe_path(spec->disks[i].name, spec->disks[i].seen_as,
                               sizeof(spec->disks[i].seen_as));
    }
    struct control_socket control;
    int status = control_socket_find(&control, options);
    if (status != EXIT_DONE)
        return status;
    struct errmsg errmsg;
    json_t *job;
    int error = control_ask(&control, start_request(spec), &job, &errmsg);
    json_int_t id = (json_int_t)json_count_at(job, "id");
    if (error < 0 && job && !is_unfinished(job))
        status = report_ending(options, job);
    else if (error == -ECONNREFUSED && options->subcommand->needs_no_daemon && !options->detach)
        status = run_standalone(options, spec);
    else if (error < 0)
        status =
            fail(options, EXIT_FAILED, "%s%s", errmsg.text,
                 error == -ECONNREFUSED ? "; start it, or add --standalone to do without" : "");
    else if (!options->detach)
        status = follow(&control, id, true);
    else if (options->json)
        print_json(job);
    else
        print_line("%lld", id);
    json_decref(job);
    return status;
}

int run_copy(const struct options *options)
{
    struct errmsg errmsg;
    struct job_spec *spec = options->from.count > 0
                                ? job_spec_new(&rebuild_kind, options->from.count)
                                : job_spec_new(is_compare(options) ? &compare_kind : &copy_kind, 1);
    if (!spec)
        return fail(options, EXIT_FAILED, "out of memory");
    int status;
    if (fill_spec(options, spec, &errmsg) < 0)
        status = fail(options, EXIT_USAGE, "%s", errmsg.text);
    else if (options->via.count > 0)
        status = run_via(options, spec);
    else if (options->standalone)
        status = run_standalone(options, spec);
    else
        status = run_in_daemon(options, spec);
    job_spec_free(spec);
    return status;
}

static int prepare_for_job(const struct options *options, struct control_socket *control,
                           json_int_t *id)
{
    uint64_t number = 0;
    int error = text_parse_number(options->operands[0], INT64_MAX, &number);
    *id = (json_int_t)number;
    if (error < 0)
        return fail(options, EXIT_USAGE, "\"%s\" is not a job's ID", options->operands[0]);
    return control_socket_find(control, options);
}

int run_wait(const struct options *options)
{
    struct control_socket control = { .options = options };
    json_int_t id;
    int status = prepare_for_job(options, &control, &id);
    return status == EXIT_DONE ? follow(&control, id, false) : status;
}

int run_steer(const struct options *options)
{
    struct control_socket control = { .options = options };
    json_int_t id;
    int status = prepare_for_job(options, &control, &id);
    if (status != EXIT_DONE)
        return status;
    json_t *job = control_fetch(&control, json_pack("{ss sI so}", "command", options->command, "id",
                                                    id, "rate", json_count(options->rate_bytes)));
    if (!job)
        return EXIT_FAILED;
    if (options->json)
        print_json(job);
    else
        print_line("job %lld is %s, at %s of %s", id, json_text_at(job, "state"),
                   text_size(json_count_at(job, "bytes_done")).text,
                   text_size(json_count_at(job, "bytes_total")).text);
    if (json_text_at(job, "waiting_for")[0])
        say("job %lld waits: %s", id, json_text_at(job, "waiting_for"));
    json_decref(job);
    return EXIT_DONE;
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

static void print_devices(const json_t *row)
{
    const char *reason = json_text_at(row, "error");
    print_line("    %s -> %s", json_text_at(row, "source"), json_text_at(row, "destination"));
    if (reason[0] || json_text_at(row, "waiting_for")[0])
        print_line("    %s%s", reason, json_text_at(row, "waiting_for"));
}

/* Newest first, as the daemon pages them. Counts in @hidden the older finished entries left out. */
static json_t *fetch_history(const struct control_socket *control, bool all, size_t *hidden)
{
    json_t *entries = json_array();
    json_int_t before = 0;
    for (size_t got = REQUEST_PAGE_ENTRIES; entries && got == REQUEST_PAGE_ENTRIES;) {
        json_t *page =
            control_fetch(control, json_pack("{ss sI}", "command", "jobs", "before", before));
        if (!page) {
            json_decref(entries);
            return NULL;
        }
        json_t *job;
        json_array_foreach (page, got, job) {
            before = (json_int_t)json_count_at(job, "id");
            if (all || json_array_size(entries) < RECENT_ENTRIES || is_unfinished(job))
                entries = json_appended(entries, json_incref(job));
            else
                ++*hidden;
        }
        json_decref(page);
    }
    return entries;
}

int run_jobs(const struct options *options)
{
    static const struct column columns[] = {
        { "ID", "id", NULL },
        { "STATE", "state", format_state },
        { "KIND", "kind", NULL },
        { "STARTED", "started", NULL },
        { "COPIED", "bytes_done", format_bytes },
        { "RATE", "bytes_per_second", format_rate },
        { "METHOD", "method", NULL },
        { "ASKED BY", "requester", NULL },
    };
    struct control_socket control;
    int status = control_socket_find(&control, options);
    if (status != EXIT_DONE)
        return status;
    size_t hidden = 0;
    json_t *newest_first = fetch_history(&control, options->all || options->json, &hidden);
    if (!newest_first)
        return EXIT_FAILED;
    json_t *entries = json_array();
    for (size_t i = json_array_size(newest_first); i-- > 0;)
        entries = json_appended(entries, json_incref(json_array_get(newest_first, i)));
    json_decref(newest_first);
    if (!entries)
        return fail(options, EXIT_FAILED, "out of memory");

    if (options->json)
        print_json(entries);
    else
        print_table(entries, columns, COUNT_OF(columns), print_devices);
    if (hidden > 0)
        print_line("(--all shows %zu older entries)", hidden);
    json_decref(entries);
    return EXIT_DONE;
}
