#include "daemon/jobs/job_store.h"

#include <errno.h>
#include <sqlite3.h>
#include <stdlib.h>

struct job_save {
    struct job_spec *spec;
    state_saved_fn *saved;
    void *context;
};

static void mark_unsaved(struct job_spec *spec)
{
    for (size_t i = 0; i < JOB_SET_COUNT; i++)
        extent_set_mark_unsaved(spec->sets[i]);
}

static void job_written(void *context, const struct errmsg *errmsg)
{
    struct job_save *save = context;
    if (errmsg)
        mark_unsaved(save->spec);
    save->saved(save->context, errmsg);
    free(save);
}

static void add_job(struct sql_script *script, int64_t id, struct job_spec *spec,
                    enum job_state state, const char *error)
{
    json_auto_t *json = job_spec_to_json(spec);
    char *text = json_dumps(json, JSON_COMPACT);
    struct job_row row;
    job_row_init(&row, spec, NULL, state, error);
    row.row.id = id;
    row.row.job = text;
    script->steps.failed |= !text;
    if (state == JOB_DONE || state == JOB_CANCELLED) {
        job_extents_drop(script, id);
        mark_unsaved(spec);
    } else {
        for (unsigned i = 0; i < JOB_SET_COUNT; i++)
            job_extents_put(script, id, i, spec->sets[i]);
    }
    copies_put(script, &row.row);
    copies_prune(script, true);
    free(text);
}

int job_store_save(struct state *state, int64_t id, struct job_spec *spec, enum job_state job_state,
                   const char *error, state_saved_fn *saved, void *context)
{
    struct sql_script script = { 0 };
    struct job_save *save = malloc(sizeof(*save));
    if (!save)
        return -ENOMEM;
    *save = (struct job_save){ spec, saved, context };
    spec->saves++;
    add_job(&script, id, spec, job_state, error);
    if (state_write(state, &script, job_written, save) == 0)
        return 0;
    mark_unsaved(spec);
    free(save);
    return -ENOMEM;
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
