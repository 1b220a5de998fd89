/* All that is kept of a job: what was asked, which disks it found, and how far it has got. */
#pragma once

#include "copyengine/engine.h"
#include "daemon/state/json.h"

#define JOB_MAX_SOURCES 255
#define MARK_SIZE 320
#define SIGHTING_SIZE 64

/* What tells a disk from any other, also after a restart of the machine. */
struct disk_identity {
    char key[DEVICE_NAME_SIZE]; /* device_info.unit_key */
    char subsystem[ARRAY_NAME_SIZE];
    char designators[512];
    char mark[MARK_SIZE]; /* of a local disk; see struct local_disk */
    uint64_t block_len, size_bytes;
};

struct job_disk {
    char *name;
    uint64_t at_bytes;
    char sighting[SIGHTING_SIZE];  /* what the client saw at this path; may be empty */
    struct disk_identity identity; /* once the plan is @identified */
};

struct job_spec {
    bool rebuild, verify;
    uint64_t len_bytes; /* until the plan is @identified, 0 stands for the rest of the source */
    uint64_t rate_bytes;
    char requester[96];
    int64_t started_unix_ms;

    bool identified;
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

struct disk_identity disk_identity_of(const struct device *device, const char *mark);
/* As device_same_medium(), for disks that need not be open. */
bool disk_identity_same_medium(const struct disk_identity *a, const struct disk_identity *b);
