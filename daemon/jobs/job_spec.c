#include "daemon/jobs/job_spec.h"

#include <assert.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>

#define MAX_WRITTEN_EXTENTS 4096
#define EXTENTS_IN_TEXT 5

const char *job_state_name(enum job_state state)
{
    static const char *const names[] = { [JOB_RUNNING] = "running",
                                         [JOB_PAUSED] = "paused",
                                         [JOB_DONE] = "done",
                                         [JOB_FAILED] = "failed",
                                         [JOB_CANCELLED] = "cancelled" };
    return names[state];
}

struct job_spec *job_spec_new(const struct job_kind *kind, size_t source_count)
{
    struct job_spec *spec = calloc(1, sizeof(*spec) + (source_count + 1) * sizeof(spec->disks[0]));
    if (!spec)
        return NULL;
    spec->kind = kind;
    spec->source_count = source_count;
    spec->warnings = json_array();
    spec->details = json_object();
    spec->written_in_pass = extent_set_new(MAX_WRITTEN_EXTENTS);
    bool whole = spec->warnings && spec->details && spec->written_in_pass;
    for (size_t i = 0; i < JOB_SET_COUNT; i++) {
        spec->sets[i] =
            extent_set_new(i < JOB_SET_SOURCE_WRITTEN ? JOB_MAX_EXTENTS : MAX_WRITTEN_EXTENTS);
        whole &= spec->sets[i] != NULL;
    }
    if (whole)
        return spec;
    job_spec_free(spec);
    return NULL;
}

void job_spec_free(struct job_spec *spec)
{
    if (!spec)
        return;
    for (size_t i = 0; i <= spec->source_count; i++)
        free(spec->disks[i].name);
    for (size_t i = 0; i < JOB_SET_COUNT; i++)
        extent_set_free(spec->sets[i]);
    extent_set_free(spec->written_in_pass);
    json_decref(spec->warnings);
    json_decref(spec->details);
    free(spec->map_path);
    free(spec);
}

void job_spec_set_progress(struct job_spec *spec, uint64_t flushed_bytes, uint64_t verified_bytes)
{
    assert(verified_bytes <= spec->len_bytes && flushed_bytes <= spec->len_bytes);
    extent_set_clear(spec->sets[JOB_SET_PENDING]);
    extent_set_clear(spec->sets[JOB_SET_UNVERIFIED]);
    extent_set_add(spec->sets[JOB_SET_PENDING], flushed_bytes, spec->len_bytes - flushed_bytes);
    if (spec->verify)
        extent_set_add(spec->sets[JOB_SET_UNVERIFIED], verified_bytes,
                       spec->len_bytes - verified_bytes);
}

uint64_t job_spec_bytes_flushed(const struct job_spec *spec)
{
    return spec->identified ? spec->len_bytes - extent_set_bytes(spec->sets[JOB_SET_PENDING]) : 0;
}

uint64_t job_spec_bytes_verified(const struct job_spec *spec)
{
    if (!spec->identified || !spec->verify)
        return 0;
    return spec->len_bytes - extent_set_bytes(spec->sets[JOB_SET_UNVERIFIED]);
}

bool job_spec_was_written(const struct job_spec *spec, struct extent range)
{
    return extent_set_overlaps(spec->sets[JOB_SET_SOURCE_WRITTEN], range.at_bytes,
                               range.len_bytes) ||
           extent_set_overlaps(spec->sets[JOB_SET_DESTINATION_WRITTEN], range.at_bytes,
                               range.len_bytes);
}

void job_spec_warn(struct job_spec *spec, const char *format, ...)
{
    struct errmsg warning;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(warning.text, sizeof(warning.text), format, arguments);
    va_end(arguments);
    json_auto_t *text = json_shown(warning.text);
    size_t at = 0, count = json_array_size(spec->warnings);
    while (at < count && !json_equal(json_array_get(spec->warnings, at), text))
        at++;
    if (at == count && count < JOB_MAX_WARNINGS)
        json_array_append(spec->warnings, text);
}

void job_spec_set_detail(struct job_spec *spec, const char *key, json_t *value)
{
    json_object_set_new(spec->details, key, value);
}

struct errmsg extents_text(const struct extent_set *set, uint64_t at_bytes)
{
    struct errmsg out = { "" };
    size_t count = 0;
    EXTENT_SET_FOREACH (extent, set) {
        if (count == EXTENTS_IN_TEXT) {
            text_append(out.text, sizeof(out.text), " and %zu more", extent_set_count(set) - count);
            break;
        }
        text_append(out.text, sizeof(out.text), "%s%" PRIu64 "-%" PRIu64, count++ ? ", " : "",
                    at_bytes + extent.at_bytes, at_bytes + extent_end(extent) - 1);
    }
    return out;
}

json_t *extents_to_json(const struct extent_set *set, uint64_t at_bytes)
{
    json_t *list = json_array();
    EXTENT_SET_FOREACH (extent, set) {
        if (!list || json_array_size(list) == JOB_MAX_LISTED_EXTENTS)
            break;
        list = json_appended(list,
                             json_pack("{so so}", "offset", json_count(at_bytes + extent.at_bytes),
                                       "length", json_count(extent.len_bytes)));
    }
    return list;
}
