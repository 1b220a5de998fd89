#include "daemon/jobs/job_json.h"

#include "aliases/locator.h"

#include <errno.h>
#include <string.h>

static const struct job_kind *const kinds[] = { &copy_kind, &rebuild_kind, &compare_kind,
                                                &move_kind, &backup_kind };

/* The plain members of a spec. One that is absent reads as false or 0. */
static const struct field {
    const char *key;
    size_t offset;
    uint64_t max; /* of a uint64_t; 0 for a bool */
    bool is_asked;
} fields[] = {
    { "length", offsetof(struct job_spec, len_bytes), DEVICE_MAX_BYTES, true },
    { "rate", offsetof(struct job_spec, rate_bytes), DEVICE_MAX_BYTES, true },
    { "retries", offsetof(struct job_spec, retries), JOB_MAX_RETRIES, true },
    { "dry_run", offsetof(struct job_spec, dry_run), .is_asked = true },
    { "verify", offsetof(struct job_spec, verify), .is_asked = true },
    { "skips_holes", offsetof(struct job_spec, skips_holes), .is_asked = true },
    { "changes", offsetof(struct job_spec, changes_only), .is_asked = true },
    { "identified", .offset = offsetof(struct job_spec, identified) },
    { "to_the_end", .offset = offsetof(struct job_spec, to_the_end) },
    { "may_overlap", .offset = offsetof(struct job_spec, may_overlap) },
    { "released", .offset = offsetof(struct job_spec, released) },
    { "disturbed", .offset = offsetof(struct job_spec, disturbed) },
    { "repairing", .offset = offsetof(struct job_spec, repairing) },
    { "parallel", offsetof(struct job_spec, parallel), .max = INT64_MAX },
    { "read", offsetof(struct job_spec, bytes_read), .max = INT64_MAX },
    { "copying_us", offsetof(struct job_spec, copying_us), .max = INT64_MAX },
    { "saves", offsetof(struct job_spec, saves), .max = INT64_MAX },
};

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
    json_t *json = json_pack("{ss so so so sI sI so so so so so}",
                             "kind", spec->kind->name,
                             "sources", sources,
                             "destination", disk_to_json(job_spec_destination(spec), spec->identified),
                             "requester", json_exact(spec->requester),
                             "started", (json_int_t)spec->started_unix_ms,
                             "batch", (json_int_t)spec->batch,
                             "warnings", json_copy(spec->warnings),
                             "details", json_copy(spec->details),
                             "flushed", json_count(job_spec_bytes_flushed(spec)),
                             "verified", json_count(job_spec_bytes_verified(spec)),
                             "methods", methods);
    /* clang-format on */
    for (const struct field *field = fields; field < fields + COUNT_OF(fields); field++) {
        const void *member = (const char *)spec + field->offset;
        json = json_merged(json, json_pack("{so}", field->key,
                                           field->max ? json_count(*(const uint64_t *)member)
                                                      : json_boolean(*(const bool *)member)));
    }
    if (spec->since[0])
        json = json_merged(json, json_pack("{so}", "since", json_exact(spec->since)));
    if (!spec->map_path)
        return json;
    return json_merged(json, json_pack("{so so}", "map", json_exact(spec->map_path), "map_sighting",
                                       json_shown(spec->map_seen_as)));
}

/* An absent member reads as 0. A wrong one must not: that would copy to the wrong place. */
static bool read_number(const json_t *object, const char *key, uint64_t max, uint64_t *out)
{
    const json_t *value = json_object_get(object, key);
    *out = (uint64_t)json_integer_value(value);
    return !value || (json_is_integer(value) && *out <= max);
}

static bool read_fields(const json_t *json, struct job_spec *spec, bool asked)
{
    for (const struct field *field = fields; field < fields + COUNT_OF(fields); field++) {
        void *member = (char *)spec + field->offset;
        if (field->is_asked != asked)
            continue;
        if (field->max == 0)
            *(bool *)member = json_flag_at(json, field->key);
        else if (!read_number(json, field->key, field->max, member))
            return false;
    }
    return true;
}

static const json_t *disk_json(const json_t *json, const struct job_spec *spec, size_t index)
{
    return index < spec->source_count ? json_array_get(json_object_get(json, "sources"), index)
                                      : json_object_get(json, "destination");
}

static int read_disk(const json_t *json, struct job_disk *disk, struct errmsg *errmsg)
{
    disk->name = json_exact_text(json_object_get(json, "name"));
    if (!disk->name || !read_number(json, "offset", DEVICE_MAX_BYTES, &disk->at_bytes))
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
    if (spec->source_count > spec->kind->max_sources)
        return errmsg_set(errmsg, -EINVAL, "a %s has one source", spec->kind->name);
    if (!read_fields(json, spec, true))
        return errmsg_set(errmsg, -EINVAL,
                          "the length or the rate is not valid, or there are too many retries");
    if (json_object_get(json, "map")) {
        spec->map_path = json_exact_text(json_object_get(json, "map"));
        text_copy(spec->map_seen_as, sizeof(spec->map_seen_as), json_text_at(json, "map_sighting"));
        if (!spec->kind->can_salvage || !spec->map_path || spec->map_path[0] != '/')
            return errmsg_set(errmsg, -EINVAL,
                              "a map file is for a copy, and has an absolute path");
    }
    if (json_object_get(json, "since") &&
        (spec->kind != &copy_kind ||
         !json_exact_at(json, "since", spec->since, sizeof(spec->since))))
        return errmsg_set(errmsg, -EINVAL, "--since is for a copy, and names a snapshot");
    spec->verify &= !spec->kind->only_reads;
    const json_t *warnings = json_object_get(json, "warnings");
    for (size_t i = 0; i < json_array_size(warnings); i++) {
        if (json_is_string(json_array_get(warnings, i)))
            job_spec_warn(spec, "%s", json_string_value(json_array_get(warnings, i)));
    }
    int error = 0;
    for (size_t i = 0; error == 0 && i <= spec->source_count; i++)
        error = read_disk(disk_json(json, spec, i), &spec->disks[i], errmsg);
    return error;
}

/* Format 1 had no "kind", and a flag for its second one. */
static const struct job_kind *read_kind(const json_t *json)
{
    if (!json_object_get(json, "kind"))
        return json_flag_at(json, "rebuild") ? &rebuild_kind : &copy_kind;
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        if (strcmp(kinds[i]->name, json_text_at(json, "kind")) == 0)
            return kinds[i];
    }
    return NULL;
}

int job_spec_from_request(const json_t *json, struct job_spec **out, struct errmsg *errmsg)
{
    const struct job_kind *kind = read_kind(json);
    size_t count = json_array_size(json_object_get(json, "sources"));
    if (!kind)
        return errmsg_set(errmsg, -EINVAL, "the daemon does not know this kind of job");
    if (count == 0 || count > JOB_MAX_SOURCES)
        return errmsg_set(errmsg, -EINVAL, "a job has 1 to %d sources", JOB_MAX_SOURCES);
    struct job_spec *spec = job_spec_new(kind, count);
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
    uint64_t flushed, verified;
    if (!read_fields(json, spec, false) ||
        !json_exact_at(json, "requester", spec->requester, sizeof(spec->requester)) ||
        !read_number(json, "flushed", spec->identified ? spec->len_bytes : 0, &flushed) ||
        !read_number(json, "verified", spec->len_bytes, &verified))
        return false;
    spec->started_unix_ms = (int64_t)json_count_at(json, "started");
    spec->batch = (int64_t)json_count_at(json, "batch");
    json_object_update(spec->details, json_object_get(json, "details"));
    const json_t *methods = json_object_get(json, "methods");
    for (size_t i = 0; i < METHOD_COUNT; i++)
        spec->bytes_by_method[i] = (uint64_t)json_integer_value(json_array_get(methods, i));
    if (!spec->identified)
        return true;
    for (size_t i = 0; i <= spec->source_count; i++) {
        if (!identity_from_json(disk_json(json, spec, i), &spec->disks[i].identity))
            return false;
    }
    if (!json_object_get(json, "kind"))
        spec->to_the_end =
            spec->disks[0].at_bytes + spec->len_bytes == spec->disks[0].identity.size_bytes;
    job_spec_set_progress(spec, flushed, verified);
    return spec->len_bytes > 0;
}

int job_spec_from_saved(const char *text, struct job_spec **out, struct errmsg *errmsg)
{
    json_auto_t *json = json_loads(text, 0, NULL);
    struct job_spec *spec = NULL;
    int error = job_spec_from_request(json, &spec, errmsg);
    if (spec && read_progress(json, spec)) {
        *out = spec;
        return 0;
    }
    job_spec_free(spec);
    return error == -ENOMEM ? error : errmsg_set(errmsg, -EINVAL, "the saved job is damaged");
}

static void name_sources(const struct job_spec *spec, char *out, size_t size)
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

void job_row_init(struct job_row *row, const struct job_spec *spec, const struct run *run,
                  enum job_state state, const char *error)
{
    row->status = run_status(spec, run);
    if (state != JOB_RUNNING)
        row->status.phase = NULL;
    name_sources(spec, row->sources, sizeof(row->sources));
    row->row = (struct copy_row){
        .kind = spec->kind->name,
        .state = job_state_name(state),
        .requester = spec->requester,
        .source = row->sources,
        .destination = job_spec_destination(spec)->name,
        .bytes_done = row->status.bytes_done,
        .bytes_total = spec->len_bytes,
        .started_unix_ms = spec->started_unix_ms,
        .elapsed_us = row->status.copying_us,
        .method = row->status.method,
        .error = error,
        .job = "",
    };
}

static json_t *describe_job(const struct copy_row *row, const struct job_spec *spec)
{
    uint64_t written = 0;
    for (size_t i = 0; i < METHOD_COUNT; i++)
        written += spec->bytes_by_method[i];
    const char *verification = spec->skips_holes ? "allocated" : "full";
    /* clang-format off */
    json_t *json = json_pack("{so so so so so ss? so* so* so*}",
                             "warnings", json_copy(spec->warnings),
                             "bytes_checkpointed", json_count(job_spec_bytes_flushed(spec)),
                             "bytes_verified", json_count(job_spec_bytes_verified(spec)),
                             "bytes_read", json_count(spec->bytes_read),
                             "bytes_written", json_count(written),
                             "verification", spec->verify || spec->kind->only_reads ? verification : NULL,
                             "batch", spec->batch ? json_integer(spec->batch) : NULL,
                             "changes", spec->changes_only ? json_true() : NULL,
                             "dry_run", spec->dry_run ? json_true() : NULL);
    /* clang-format on */
    if (spec->since[0])
        json_object_set_new(json, "since", json_shown(spec->since));
    const char *key;
    json_t *value;
    json_object_foreach (spec->details, key, value) {
        if (key[0] != '_')
            json_object_set(json, key, value);
    }
    return json_merged(json_from_row(row, json_count_at(json, "bytes_rescued_before")), json);
}

json_t *job_row_to_json(const struct job_row *row, const struct job_spec *spec)
{
    json_t *live = json_pack("{ss? so}", "phase", row->status.phase, "waiting_for",
                             json_shown(row->status.outage));
    return json_merged(describe_job(&row->row, spec), live);
}

json_t *stored_row_to_json(const struct copy_row *row)
{
    struct job_spec *spec;
    if (!row->job || job_spec_from_saved(row->job, &spec, NULL) < 0)
        return json_from_row(row, 0);
    json_t *json = describe_job(row, spec);
    job_spec_free(spec);
    return json;
}
