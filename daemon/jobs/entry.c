#include "daemon/jobs/entry.h"

#include <string.h>

void entry_init(struct entry *entry, const struct plan *plan, const struct run *run)
{
    entry->status = run_status(plan, run);
    plan_name_sources(plan, entry->sources, sizeof(entry->sources));
    entry->row = (struct copy_row){
        .kind = plan->rebuild ? "rebuild" : "copy",
        .requester = plan->requester,
        .source = entry->sources,
        .destination = plan_destination(plan)->name,
        .bytes_done = entry->status.bytes_copied,
        .bytes_total = plan->len_bytes,
        .started_unix_ms = plan->started_unix_ms,
        .elapsed_us = entry->status.copying_us,
        .method = entry->status.method,
        .job = "",
    };
}

json_t *entry_to_json(const struct entry *entry, const struct plan *plan)
{
    static const char *const phases[] = { [PHASE_CHECKING] = "checking",
                                          [PHASE_COPYING] = "copying",
                                          [PHASE_VERIFYING] = "verifying",
                                          [PHASE_WAITING] = "waiting" };
    const struct run_status *status = &entry->status;
    bool running = strcmp(entry->row.state, "running") == 0;
    /* clang-format off */
    return json_merged(json_from_row(&entry->row),
                       json_pack("{ss? so so so}",
                                 "phase", running ? phases[status->phase] : NULL,
                                 "waiting_for", json_shown(status->outage),
                                 "bytes_checkpointed", json_count(plan->bytes_flushed),
                                 "bytes_verified", json_count(status->bytes_verified)));
    /* clang-format on */
}
