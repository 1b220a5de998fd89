#include "daemon/jobs/job_spec.h"

#include "aliases/locator.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

struct job_spec *job_spec_new(size_t source_count)
{
    struct job_spec *spec = calloc(1, sizeof(*spec) + (source_count + 1) * sizeof(spec->disks[0]));
    if (spec)
        spec->source_count = source_count;
    return spec;
}

void job_spec_free(struct job_spec *spec)
{
    for (size_t i = 0; spec && i <= spec->source_count; i++)
        free(spec->disks[i].name);
    json_decref(spec ? spec->warnings : NULL);
    free(spec);
}

static json_t *disk_to_json(const struct job_disk *disk, bool identified)
{
    json_t *json =
        json_pack("{so so}", "name", json_exact(disk->name), "offset", json_count(disk->at_bytes));
    return json_merged(json, identified ? identity_to_json(&disk->identity)
                                        : json_pack("{so}", "sighting", json_shown(disk->seen_as)));
}

json_t *job_spec_to_json(const struct job_spec *spec)
{
    json_t *sources = json_array();
    for (size_t i = 0; i < spec->source_count; i++)
        sources = json_appended(sources, disk_to_json(&spec->disks[i], spec->identified));
    json_t *methods = json_array();
    for (size_t i = 0; i < METHOD_COUNT; i++)
        methods = json_appended(methods, json_count(spec->bytes_by_method[i]));

    /* clang-format off */
    return json_pack("{so so sb sb so so so sI sb sb so so so so so}",
                     "sources", sources,
                     "destination", disk_to_json(job_spec_destination(spec), spec->identified),
                     "rebuild", spec->rebuild,
                     "verify", spec->verify,
                     "length", json_count(spec->len_bytes),
                     "rate", json_count(spec->rate_bytes),
                     "requester", json_exact(spec->requester),
                     "started", (json_int_t)spec->started_unix_ms,
                     "identified", spec->identified,
                     "may_overlap", spec->may_overlap,
                     "warnings", job_spec_warnings(spec),
                     "flushed", json_count(spec->bytes_flushed),
                     "verified", json_count(spec->bytes_verified),
                     "methods", methods,
                     "copying_us", json_count(spec->copying_us));
    /* clang-format on */
}

/* An absent member reads as 0. A wrong one must not: that would copy to the wrong place. */
static bool read_bytes(const json_t *object, const char *key, uint64_t *out)
{
    const json_t *value = json_object_get(object, key);
    *out = (uint64_t)json_integer_value(value);
    return !value || (json_is_integer(value) && *out <= DEVICE_MAX_BYTES);
}

static const json_t *disk_json(const json_t *json, const struct job_spec *spec, size_t index)
{
    return index < spec->source_count ? json_array_get(json_object_get(json, "sources"), index)
                                      : json_object_get(json, "destination");
}

static int read_disk(const json_t *json, struct job_disk *disk, struct errmsg *errmsg)
{
    disk->name = json_exact_text(json_object_get(json, "name"));
    if (!disk->name || !read_bytes(json, "offset", &disk->at_bytes))
        return errmsg_set(errmsg, -EINVAL, "a device has no valid name or offset");
    text_copy(disk->seen_as, sizeof(disk->seen_as), json_text_at(json, "sighting"));
    struct locator locator;
    if (locator_parse(disk->name, &locator, errmsg) < 0)
        return -EINVAL;
    if (locator.kind == LOCATE_PATH && locator.path[0] != '/')
        return errmsg_set(errmsg, -EINVAL, "the path %s is not absolute", disk->name);
    return 0;
}

static int read_request(const json_t *json, struct job_spec *spec, struct errmsg *errmsg)
{
    spec->rebuild = json_flag_at(json, "rebuild");
    spec->verify = json_flag_at(json, "verify");
    if (!spec->rebuild && spec->source_count != 1)
        return errmsg_set(errmsg, -EINVAL, "a copy has one source");
    if (!read_bytes(json, "length", &spec->len_bytes) ||
        !read_bytes(json, "rate", &spec->rate_bytes))
        return errmsg_set(errmsg, -EINVAL, "the length or the rate is not valid");
    int error = 0;
    for (size_t i = 0; error == 0 && i <= spec->source_count; i++)
        error = read_disk(disk_json(json, spec, i), &spec->disks[i], errmsg);
    return error;
}

int job_spec_from_request(const json_t *json, struct job_spec **out, struct errmsg *errmsg)
{
    size_t count = json_array_size(json_object_get(json, "sources"));
    if (count == 0 || count > JOB_MAX_SOURCES)
        return errmsg_set(errmsg, -EINVAL, "a job has 1 to %d sources", JOB_MAX_SOURCES);
    struct job_spec *spec = job_spec_new(count);
    if (!spec)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    int error = read_request(json, spec, errmsg);
    if (error < 0)
        job_spec_free(spec);
    else
        *out = spec;
    return error;
}

static bool read_progress(const json_t *json, struct job_spec *spec)
{
    spec->identified = json_flag_at(json, "identified");
    spec->may_overlap = json_flag_at(json, "may_overlap");
    if (json_array_size(json_object_get(json, "warnings")) > 0)
        spec->warnings = json_incref(json_object_get(json, "warnings"));
    spec->started_unix_ms = (int64_t)json_count_at(json, "started");
    spec->copying_us = json_count_at(json, "copying_us");
    const json_t *methods = json_object_get(json, "methods");
    for (size_t i = 0; i < METHOD_COUNT; i++)
        spec->bytes_by_method[i] = (uint64_t)json_integer_value(json_array_get(methods, i));
    for (size_t i = 0; spec->identified && i <= spec->source_count; i++) {
        if (!identity_from_json(disk_json(json, spec, i), &spec->disks[i].identity))
            return false;
    }
    return json_exact_at(json, "requester", spec->requester, sizeof(spec->requester)) &&
           read_bytes(json, "flushed", &spec->bytes_flushed) &&
           read_bytes(json, "verified", &spec->bytes_verified) &&
           spec->bytes_flushed <= (spec->identified ? spec->len_bytes : 0) &&
           spec->bytes_verified <= spec->bytes_flushed && (spec->len_bytes || !spec->identified);
}

int job_spec_from_saved(const char *text, struct job_spec **out, struct errmsg *errmsg)
{
    json_t *json = json_loads(text, 0, NULL);
    struct job_spec *spec = NULL;
    int error = job_spec_from_request(json, &spec, errmsg);
    if (spec && !read_progress(json, spec))
        error = -EINVAL;
    json_decref(json);
    if (error == 0) {
        *out = spec;
        return 0;
    }
    job_spec_free(spec);
    return error == -ENOMEM ? error : errmsg_set(errmsg, error, "the saved job is damaged");
}

void job_spec_name_sources(const struct job_spec *spec, char *out, size_t size)
{
    out[0] = '\0';
    for (size_t i = 0; i < spec->source_count; i++) {
        if (i > 0 && strlen(out) + strlen(spec->disks[i].name) + 32 > size) {
            text_append(out, size, " ^ %zu more", spec->source_count - i);
            return;
        }
        text_append(out, size, "%s%s", i > 0 ? " ^ " : "", spec->disks[i].name);
    }
}

void job_spec_warn(struct job_spec *spec, const char *format, ...)
{
    struct errmsg warning;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(warning.text, sizeof(warning.text), format, arguments);
    va_end(arguments);
    json_t *text = json_shown(warning.text);
    size_t at = 0, count = json_array_size(spec->warnings);
    while (at < count && !json_equal(json_array_get(spec->warnings, at), text))
        at++;
    if (at == count && count < JOB_MAX_WARNINGS)
        spec->warnings = json_appended(count ? spec->warnings : json_array(), json_incref(text));
    json_decref(text);
}

json_t *job_spec_warnings(const struct job_spec *spec)
{
    return spec->warnings ? json_copy(spec->warnings) : json_array();
}
