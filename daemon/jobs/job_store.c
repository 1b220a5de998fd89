#include "daemon/jobs/job_store.h"

#include "daemon/state/copies/job_extents.h"

#include <errno.h>
#include <sqlite3.h>
#include <stdlib.h>

struct job_save {
    struct state_task task;
    struct job_spec *spec;
    struct job_row row;
    char *text;
    struct errmsg error;
    bool keeps_sets;
    struct builder changes;
    state_saved_fn *saved;
    void *context;
};

static int write_job(struct state_task *task, sqlite3 *db)
{
    const struct job_save *save = CONTAINER_OF(task, struct job_save, task);
    const struct copy_row *row = &save->row.row;
    if (!row->job || save->changes.failed)
        return SQLITE_NOMEM;
    int result = save->keeps_sets ? job_extents_put(db, row->id, builder_view(&save->changes))
                                  : job_extents_drop(db, row->id);
    return result == SQLITE_OK ? copies_put(db, &row, 1) : result;
}

static void job_written(struct state_task *task, const struct errmsg *errmsg)
{
    struct job_save *save = CONTAINER_OF(task, struct job_save, task);
    for (size_t i = 0; (errmsg || !save->keeps_sets) && i < JOB_SET_COUNT; i++)
        extent_set_mark_unsaved(save->spec->sets[i]);
    save->saved(save->context, errmsg);
    builder_done(&save->changes);
    free(save->text);
    free(save);
}

int job_store_save(struct state *state, int64_t id, struct job_spec *spec, enum job_state job_state,
                   const char *error, state_saved_fn *saved, void *context)
{
    struct job_save *save = malloc(sizeof(*save));
    if (!save)
        return -ENOMEM;
    spec->saves++;
    json_t *json = job_spec_to_json(spec);
    *save = (struct job_save){
        .task = { .durable = true, .run = write_job, .done = job_written },
        .spec = spec,
        .text = json_dumps(json, JSON_COMPACT),
        .keeps_sets = job_state != JOB_DONE && job_state != JOB_CANCELLED,
        .saved = saved,
        .context = context,
    };
    json_decref(json);
    errmsg_set(&save->error, 0, "%s", error ? error : "");
    job_row_init(&save->row, spec, NULL, job_state, error ? save->error.text : NULL);
    save->row.row.id = id;
    save->row.row.job = save->text;
    for (unsigned i = 0; save->keeps_sets && i < JOB_SET_COUNT; i++)
        set_pages_note_changes(&save->changes, i, spec->sets[i]);
    state_submit(state, &save->task);
    return 0;
}

/* A page that is missing would pass for work done, so the sets must add up to what the row says. */
static int load_sets(sqlite3 *db, int64_t id, struct job_spec *spec)
{
    uint64_t flushed = job_spec_bytes_flushed(spec), verified = job_spec_bytes_verified(spec);
    for (unsigned i = 0; i < JOB_SET_COUNT; i++) {
        extent_set_clear(spec->sets[i]);
        int result = job_extents_get(db, id, i, spec->sets[i]);
        if (result != SQLITE_OK)
            return result == SQLITE_FORMAT ? -EINVAL : -EIO;
        if (extent_set_next(spec->sets[i], spec->len_bytes).len_bytes > 0)
            return -EINVAL;
    }
    return job_spec_bytes_flushed(spec) == flushed && job_spec_bytes_verified(spec) == verified
               ? 0
               : -EINVAL;
}

int job_store_load(sqlite3 *db, const struct copy_row *row, struct job_spec **out)
{
    struct job_spec *spec = NULL;
    int error = job_spec_from_saved(row->job, &spec, NULL);
    /* Format 1 counted no saves, and had no pages. */
    if (error == 0 && spec->saves > 0)
        error = load_sets(db, row->id, spec);
    if (error < 0)
        job_spec_free(spec);
    else
        *out = spec;
    return error;
}
