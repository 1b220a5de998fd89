#include "daemon/jobs/history_row.h"

#include <string.h>

void entry_init(struct entry *entry, const struct job_spec *spec, const struct run *run)
{
    entry->status = run_status(spec, run);
    job_spec_name_sources(spec, entry->sources, sizeof(entry->sources));
    entry->row = (struct copy_row){
        .kind = spec->rebuild ? "rebuild" : "copy",
        .requester = spec->requester,
        .source = entry->sources,
        .destination = job_spec_destination(spec)->name,
        .bytes_done = entry->status.bytes_copied,
        .bytes_total = spec->len_bytes,
        .started_unix_ms = spec->started_unix_ms,
        .elapsed_us = entry->status.copying_us,
        .method = entry->status.method,
        .job = "",
    };
}

json_t *entry_to_json(const struct entry *entry, const struct job_spec *spec)
{
    static const char *const phases[] = { [PHASE_CHECKING] = "checking",
                                          [PHASE_COPYING] = "copying",
                                          [PHASE_VERIFYING] = "verifying",
                                          [PHASE_WAITING] = "waiting" };
    const struct run_status *status = &entry->status;
    bool running = strcmp(entry->row.state, "running") == 0;
    /* clang-format off */
    return json_merged(json_from_row(&entry->row),
                       json_pack("{ss? so so so so}",
                                 "phase", running ? phases[status->phase] : NULL,
                                 "waiting_for", json_shown(status->outage),
                                 "warnings", job_spec_warnings(spec),
                                 "bytes_checkpointed", json_count(spec->bytes_flushed),
                                 "bytes_verified", json_count(status->bytes_verified)));
    /* clang-format on */
}
