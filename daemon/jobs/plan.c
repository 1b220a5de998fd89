#include "daemon/jobs/plan.h"

#include "aliases/locator.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct plan *plan_new(size_t source_count)
{
    struct plan *plan = calloc(1, sizeof(*plan) + (source_count + 1) * sizeof(plan->disks[0]));
    if (plan)
        plan->source_count = source_count;
    return plan;
}

void plan_free(struct plan *plan)
{
    for (size_t i = 0; plan && i <= plan->source_count; i++)
        free(plan->disks[i].name);
    free(plan);
}

static json_t *disk_to_json(const struct plan_disk *disk, bool identified)
{
    const struct disk_identity *identity = &disk->identity;
    json_t *json =
        json_pack("{so so}", "name", json_exact(disk->name), "offset", json_count(disk->at_bytes));
    if (!identified)
        return json_merged(json, json_pack("{so}", "sighting", json_shown(disk->sighting)));
    /* clang-format off */
    return json_merged(json, json_pack("{so so so so so so}",
                                       "key", json_exact(identity->key),
                                       "chassis", json_exact(identity->chassis),
                                       "designators", json_exact(identity->designators),
                                       "mark", json_exact(identity->mark),
                                       "block_size", json_count(identity->block_len),
                                       "size", json_count(identity->size_bytes)));
    /* clang-format on */
}

json_t *plan_to_json(const struct plan *plan)
{
    json_t *sources = json_array();
    for (size_t i = 0; i < plan->source_count; i++)
        sources = json_appended(sources, disk_to_json(&plan->disks[i], plan->identified));
    json_t *methods = json_array();
    for (size_t i = 0; i < METHOD_COUNT; i++)
        methods = json_appended(methods, json_count(plan->bytes_by_method[i]));

    /* clang-format off */
    return json_pack("{so so sb sb so so so sI sb so so so so}",
                     "sources", sources,
                     "destination", disk_to_json(plan_destination(plan), plan->identified),
                     "rebuild", plan->rebuild,
                     "verify", plan->verify,
                     "length", json_count(plan->len_bytes),
                     "rate", json_count(plan->rate_bytes),
                     "requester", json_exact(plan->requester),
                     "started", (json_int_t)plan->started_unix_ms,
                     "identified", plan->identified,
                     "flushed", json_count(plan->bytes_flushed),
                     "verified", json_count(plan->bytes_verified),
                     "methods", methods,
                     "copying_us", json_count(plan->copying_us));
    /* clang-format on */
}

/* An absent member reads as 0. A wrong one must not: that would copy to the wrong place. */
static bool read_bytes(const json_t *object, const char *key, uint64_t *out)
{
    const json_t *value = json_object_get(object, key);
    *out = (uint64_t)json_integer_value(value);
    return !value || (json_is_integer(value) && *out <= DEVICE_MAX_BYTES);
}

static bool read_text(const json_t *object, const char *key, char *out, size_t size)
{
    char *text = json_exact_text(json_object_get(object, key));
    bool whole = text && text_copy(out, size, text);
    free(text);
    return whole;
}

static const json_t *disk_json(const json_t *json, const struct plan *plan, size_t index)
{
    return index < plan->source_count ? json_array_get(json_object_get(json, "sources"), index)
                                      : json_object_get(json, "destination");
}

static int read_disk(const json_t *json, struct plan_disk *disk, struct problem *problem)
{
    disk->name = json_exact_text(json_object_get(json, "name"));
    if (!disk->name || !read_bytes(json, "offset", &disk->at_bytes))
        return problem_set(problem, -EINVAL, "a device has no valid name or offset");
    text_copy(disk->sighting, sizeof(disk->sighting), json_text_at(json, "sighting"));
    struct locator locator;
    if (locator_parse(disk->name, &locator, problem) < 0)
        return -EINVAL;
    if (locator.kind == LOCATE_PATH && locator.path[0] != '/')
        return problem_set(problem, -EINVAL, "the path %s is not absolute", disk->name);
    return 0;
}

static int read_request(const json_t *json, struct plan *plan, struct problem *problem)
{
    plan->rebuild = json_flag_at(json, "rebuild");
    plan->verify = json_flag_at(json, "verify");
    if (!plan->rebuild && plan->source_count != 1)
        return problem_set(problem, -EINVAL, "a copy has one source");
    if (!read_bytes(json, "length", &plan->len_bytes) ||
        !read_bytes(json, "rate", &plan->rate_bytes))
        return problem_set(problem, -EINVAL, "the length or the rate is not valid");
    int error = 0;
    for (size_t i = 0; error == 0 && i <= plan->source_count; i++)
        error = read_disk(disk_json(json, plan, i), &plan->disks[i], problem);
    return error;
}

int plan_from_request(const json_t *json, struct plan **out, struct problem *problem)
{
    size_t count = json_array_size(json_object_get(json, "sources"));
    if (count == 0 || count > PLAN_MAX_SOURCES)
        return problem_set(problem, -EINVAL, "a job has 1 to %d sources", PLAN_MAX_SOURCES);
    struct plan *plan = plan_new(count);
    if (!plan)
        return problem_set(problem, -ENOMEM, "out of memory");
    int error = read_request(json, plan, problem);
    if (error < 0)
        plan_free(plan);
    else
        *out = plan;
    return error;
}

static bool read_identity(const json_t *json, struct disk_identity *out)
{
    return read_text(json, "key", out->key, sizeof(out->key)) &&
           read_text(json, "chassis", out->chassis, sizeof(out->chassis)) &&
           read_text(json, "designators", out->designators, sizeof(out->designators)) &&
           read_text(json, "mark", out->mark, sizeof(out->mark)) &&
           read_bytes(json, "block_size", &out->block_len) &&
           read_bytes(json, "size", &out->size_bytes);
}

static bool read_progress(const json_t *json, struct plan *plan)
{
    plan->identified = json_flag_at(json, "identified");
    plan->started_unix_ms = (int64_t)json_count_at(json, "started");
    plan->copying_us = json_count_at(json, "copying_us");
    const json_t *methods = json_object_get(json, "methods");
    for (size_t i = 0; i < METHOD_COUNT; i++)
        plan->bytes_by_method[i] = (uint64_t)json_integer_value(json_array_get(methods, i));
    for (size_t i = 0; plan->identified && i <= plan->source_count; i++) {
        if (!read_identity(disk_json(json, plan, i), &plan->disks[i].identity))
            return false;
    }
    return read_text(json, "requester", plan->requester, sizeof(plan->requester)) &&
           read_bytes(json, "flushed", &plan->bytes_flushed) &&
           read_bytes(json, "verified", &plan->bytes_verified) &&
           plan->bytes_flushed <= (plan->identified ? plan->len_bytes : 0) &&
           plan->bytes_verified <= plan->bytes_flushed && (plan->len_bytes || !plan->identified);
}

int plan_from_saved(const char *text, struct plan **out, struct problem *problem)
{
    json_t *json = json_loads(text, 0, NULL);
    struct plan *plan = NULL;
    int error = plan_from_request(json, &plan, problem);
    if (plan && !read_progress(json, plan))
        error = -EINVAL;
    json_decref(json);
    if (error == 0) {
        *out = plan;
        return 0;
    }
    plan_free(plan);
    return error == -ENOMEM ? error : problem_set(problem, error, "the saved job is damaged");
}

void plan_name_sources(const struct plan *plan, char *out, size_t size)
{
    out[0] = '\0';
    for (size_t i = 0; i < plan->source_count; i++) {
        if (i > 0 && strlen(out) + strlen(plan->disks[i].name) + 32 > size) {
            text_append(out, size, " ^ %zu more", plan->source_count - i);
            return;
        }
        text_append(out, size, "%s%s", i > 0 ? " ^ " : "", plan->disks[i].name);
    }
}

struct disk_identity disk_identity_of(const struct device *device, const char *mark)
{
    const struct device_info *info = &device->info;
    struct disk_identity out = { .block_len = info->block_len, .size_bytes = device_bytes(device) };
    text_copy(out.key, sizeof(out.key), info->unit_key);
    text_copy(out.chassis, sizeof(out.chassis), info->chassis);
    text_copy(out.mark, sizeof(out.mark), mark);
    for (size_t i = 0; i < info->designator_count; i++) {
        char text[sizeof(out.designators)];
        designator_format(&info->designators[i], text, sizeof(text));
        text_append(out.designators, sizeof(out.designators), "%s%s", i > 0 ? " " : "", text);
    }
    return out;
}

static bool same_text(const char *a, const char *b)
{
    return a[0] != '\0' && strcmp(a, b) == 0;
}

bool disk_identity_same_medium(const struct disk_identity *a, const struct disk_identity *b)
{
    if (a->mark[0] && b->mark[0])
        return same_text(a->mark, b->mark);
    return same_text(a->key, b->key) ||
           (same_text(a->chassis, b->chassis) && same_text(a->designators, b->designators));
}
