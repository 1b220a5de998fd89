/* The metrics, as a list of families that xcopyctl prints in Prometheus's text format. */
#include "daemon/luns/backups.h"
#include "daemon/luns/move.h"
#include "daemon/service/control/status_reports.h"
#include "daemon/state/history.h"

/* It collects into @families, and forgets everything if an allocation fails. */
struct metrics {
    json_t *families;
    json_t *samples; /* of the last family, which owns it */
};

static void family(struct metrics *metrics, const char *name, const char *type, const char *help)
{
    json_t *json = json_pack("{ss+ ss ss s[]}", "name", "xcopyd_", name, "type", type, "help", help,
                             "samples");
    metrics->samples = json_object_get(json, "samples");
    metrics->families = json_appended(metrics->families, json);
}

/* Takes over @labels. */
static void sample(struct metrics *metrics, json_t *labels, uint64_t value)
{
    json_t *json = json_pack("{so so}", "labels", labels, "value", json_count(value));
    if (json_array_append_new(metrics->families ? metrics->samples : NULL, json) < 0) {
        json_decref(metrics->families);
        metrics->families = NULL;
    }
}

static void single(struct metrics *metrics, const char *name, const char *type, const char *help,
                   uint64_t value)
{
    family(metrics, name, type, help);
    sample(metrics, json_object(), value);
}

static void add_copies(struct metrics *metrics, const struct history_totals *totals)
{
    static const char *const method_names[METHOD_COUNT] = { [METHOD_READ_WRITE] = "read_write",
                                                            [METHOD_ZEROED] = "zeroed",
                                                            [METHOD_OFFLOADED] = "offloaded" };
    family(metrics, "copies_total", "counter", "Copy commands and jobs that have ended.");
    for (size_t i = 0; i < RECORD_ENDINGS; i++)
        sample(metrics, json_pack("{ss}", "result", record_ending_names[i]), totals->ended[i]);
    single(metrics, "job_last_failure_timestamp_seconds", "gauge",
           "When a job last failed; 0 if none has since the start.", totals->job_failed_unix_s);
    family(metrics, "copied_bytes_total", "counter", "Bytes that copies have written.");
    for (size_t i = 0; i < METHOD_COUNT; i++)
        sample(metrics, json_pack("{ss}", "method", method_names[i]), totals->bytes_by_method[i]);
    single(metrics, "device_commands_total", "counter", "Requests that copies made of devices.",
           totals->device_commands);
    single(metrics, "copy_commands_running", "gauge", "Copy commands of hosts that are running.",
           totals->commands_running);
    single(metrics, "history_lost_total", "counter", "History records that could not be written.",
           totals->records_lost);
}

static void add_job_family(struct metrics *metrics, struct jobs *jobs, const char *name,
                           const char *key, const char *help)
{
    family(metrics, name, "gauge", help);
    for (struct job *job = NULL; (job = jobs_next(jobs, job));) {
        json_auto_t *entry = job_describe(job);
        sample(metrics,
               json_pack("{so ss}", "id",
                         json_sprintf("%llu", (unsigned long long)json_count_at(entry, "id")),
                         "destination", json_text_at(entry, "destination")),
               json_count_at(entry, key));
    }
}

static void add_jobs(struct metrics *metrics, struct jobs *jobs, const struct daemon_counts *counts)
{
    family(metrics, "jobs", "gauge", "Unfinished jobs.");
    sample(metrics, json_pack("{ss}", "state", "running"), counts->jobs_running);
    sample(metrics, json_pack("{ss}", "state", "paused"), counts->jobs_paused);
    single(metrics, "jobs_waiting", "gauge", "Running jobs that wait for a disk.",
           counts->jobs_waiting);
    add_job_family(metrics, jobs, "job_done_bytes", "bytes_done", "How far a job has got.");
    add_job_family(metrics, jobs, "job_size_bytes", "bytes_total", "How much a job must copy.");
}

static void add_luns(struct metrics *metrics, struct server *server)
{
    family(metrics, "lun_ready", "gauge", "Whether the disk of an exported LUN is ready.");
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        if (unit->config->device)
            sample(metrics,
                   json_pack("{so so}", "lun", json_sprintf("%u", unit->config->number), "device",
                             json_shown(lun_disk_name(unit->lun))),
                   lun_is_ready(unit->lun));
    }
}

static void add_moves(struct metrics *metrics, const struct lun_table *luns)
{
    static const struct {
        const char *name, *type, *help;
    } families[] = {
        { "move_second_disk_up", "gauge", "Whether the second disk of a move takes writes." },
        { "move_current", "gauge",
          "Whether the second disk is current, so that it can be switched to." },
        { "move_switched", "gauge", "Whether the new disk of a move is the truth." },
        { "move_pending_bytes", "gauge", "How much the second disk of a move lacks." },
        { "move_drops_total", "counter", "How often a move has lost its second disk." },
    };
    const struct move *move;
    for (size_t i = 0; i < COUNT_OF(families); i++) {
        family(metrics, families[i].name, families[i].type, families[i].help);
        LIST_FOREACH (move, &luns->moves, link) {
            const uint64_t values[COUNT_OF(families)] = { move_has_second_disk(move),
                                                          move_is_current(move), move->switched,
                                                          extent_set_bytes(move->mirror->pending),
                                                          move->mirror->drops };
            if (!move->ended)
                sample(metrics,
                       json_pack("{so so}", "id", json_sprintf("%lld", (long long)move->job), "lun",
                                 json_sprintf("%u", move->lun->config->number)),
                       values[i]);
        }
    }
}

static void add_snapshots(struct metrics *metrics, const struct snapshot_table *table, bool lost)
{
    if (lost)
        family(metrics, "snapshot_lost", "gauge", "Whether a snapshot is lost.");
    else
        family(metrics, "snapshot_stored_bytes", "gauge", "Old data that a snapshot keeps.");
    SNAPSHOT_TABLE_FOREACH (snapshot, table) {
        uint64_t stored_bytes = snapshot->stored ? extent_set_bytes(snapshot->stored) : 0;
        if (!snapshot->pending)
            sample(metrics,
                   json_pack("{so so}", "lun", json_sprintf("%u", snapshot->tracker->number),
                             "name", json_shown(snapshot->name)),
                   lost ? snapshot->state == SNAPSHOT_LOST : stored_bytes);
    }
}

static void add_backups(struct metrics *metrics, const json_t *backups, const char *name,
                        const char *key, const char *help)
{
    family(metrics, name, "gauge", help);
    for (size_t i = 0; i < json_array_size(backups); i++) {
        const json_t *entry = json_array_get(backups, i);
        char destination[LOCATOR_PATH_SIZE];
        if (json_exact_at(entry, "destination", destination, sizeof(destination)))
            sample(metrics,
                   json_pack("{so so}", "lun",
                             json_sprintf("%u", (unsigned)json_count_at(entry, "lun")),
                             "destination", json_shown(destination)),
                   json_flag_at(entry, key) ? 1 : json_count_at(entry, key));
    }
}

void handle_metrics(struct request *request)
{
    const struct services *services = request->services;
    struct history_totals totals = history_totals(services->history);
    struct daemon_counts counts = count_daemon(services);
    struct metrics metrics = { .families = json_array() };

    family(&metrics, "build_info", "gauge", "The daemon's version.");
    sample(&metrics, json_pack("{ss}", "version", XCOPYD_VERSION), 1);
    single(&metrics, "uptime_seconds", "gauge", "Time since the start.", request->uptime_s);
    single(&metrics, "sessions", "gauge", "Sessions of hosts.", counts.sessions);
    single(&metrics, "buffer_bytes", "gauge", "Payload buffers in use.",
           buffer_pool_in_use(services->buffers));
    single(&metrics, "buffer_budget_bytes", "gauge", "The limit on payload buffers.",
           services->config->memory_bytes);
    add_copies(&metrics, &totals);
    add_jobs(&metrics, services->jobs, &counts);
    add_luns(&metrics, services->server);
    add_moves(&metrics, services->luns);
    add_snapshots(&metrics, services->snapshots, true);
    add_snapshots(&metrics, services->snapshots, false);
    add_backups(&metrics, services->snapshots->backups, "backup_last_success_timestamp_seconds",
                "finished", "When the last good backup ended; 0 if none has.");
    add_backups(&metrics, services->snapshots->backups, "backup_incomplete", "incomplete",
                "Whether a backup has begun to write its destination, and not ended.");
    request_reply(request, metrics.families);
}
