/* All that is kept of a job: what was asked, which disks it found, and how far it has got. */
#pragma once

#include "copyengine/engine.h"
#include "daemon/state/identity_json.h"

#define JOB_MAX_SOURCES 255
#define JOB_MAX_WARNINGS 16

struct job_disk {
    char *name;
    uint64_t at_bytes;
    char seen_as[64];         /* the client's file_describe_path(); may be empty */
    struct identity identity; /* once the job is @identified */
};

struct job_spec {
    bool rebuild, verify;
    uint64_t len_bytes; /* until the plan is @identified, 0 stands for the rest of the source */
    uint64_t rate_bytes;
    char requester[96];
    int64_t started_unix_ms;

    bool identified;
    /* Reading could not tell the destination from a source whose range it would overlap. The copy
     * runs in memmove order, so it has no checkpoint, and a second attempt could find its source
     * overwritten. */
    bool may_overlap;
    json_t *warnings;       /* an array of strings, or NULL */
    uint64_t bytes_flushed; /* the checkpoint */
    uint64_t bytes_verified;
    uint64_t bytes_by_method[METHOD_COUNT];
    uint64_t copying_us;

    size_t source_count;
    struct job_disk disks[]; /* the sources, then the destination */
};

static inline const struct job_disk *job_spec_destination(const struct job_spec *spec)
{
    return &spec->disks[spec->source_count];
}

/* The caller fills in each name, with memory from malloc(). NULL when out of memory. */
struct job_spec *job_spec_new(size_t source_count);
void job_spec_free(struct job_spec *spec);

json_t *job_spec_to_json(const struct job_spec *spec);
/* Reads what is asked, and ignores any claim of progress. Returns 0, -EINVAL or -ENOMEM. */
int job_spec_from_request(const json_t *json, struct job_spec **out, struct errmsg *errmsg);
/* Reads all that job_spec_to_json() wrote. The same returns. */
int job_spec_from_saved(const char *text, struct job_spec **out, struct errmsg *errmsg);

/* The sources' names for the history, joined by " ^ ". */
void job_spec_name_sources(const struct job_spec *spec, char *out, size_t size);
/* Adds a warning, unless it is there already or there are JOB_MAX_WARNINGS. */
PRINTF_LIKE(2) void job_spec_warn(struct job_spec *spec, const char *format, ...);
/* A new reference to an array, also if there are none. */
json_t *job_spec_warnings(const struct job_spec *spec);
