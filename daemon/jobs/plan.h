/* All that is kept of a job: what was asked, which disks it found, and how far it has got. */
#pragma once

#include "copyengine/engine.h"
#include "daemon/jobs/json.h"

#define PLAN_MAX_SOURCES 255
#define MARK_SIZE 320
#define SIGHTING_SIZE 64

/* What tells a disk from any other, also after a restart of the machine. */
struct disk_identity {
    char key[DEVICE_NAME_SIZE]; /* device_info.unit_key */
    char chassis[ARRAY_NAME_SIZE];
    char designators[512];
    char mark[MARK_SIZE]; /* of a local disk; see struct local_disk */
    uint64_t block_len, size_bytes;
};

struct plan_disk {
    char *name;
    uint64_t at_bytes;
    char sighting[SIGHTING_SIZE];  /* what the client saw at this path; may be empty */
    struct disk_identity identity; /* once the plan is @identified */
};

struct plan {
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
    struct plan_disk disks[]; /* the sources, then the destination */
};

static inline const struct plan_disk *plan_destination(const struct plan *plan)
{
    return &plan->disks[plan->source_count];
}

/* The caller fills in each name, with memory from malloc(). NULL when out of memory. */
struct plan *plan_new(size_t source_count);
void plan_free(struct plan *plan);

json_t *plan_to_json(const struct plan *plan);
/* Reads what is asked, and ignores any claim of progress. Returns 0, -EINVAL or -ENOMEM. */
int plan_from_request(const json_t *json, struct plan **out, struct problem *problem);
/* Reads all that plan_to_json() wrote. The same returns. */
int plan_from_saved(const char *text, struct plan **out, struct problem *problem);

/* The sources' names for the history, joined by " ^ ". */
void plan_name_sources(const struct plan *plan, char *out, size_t size);

struct disk_identity disk_identity_of(const struct device *device, const char *mark);
/* As device_same_medium(), for disks that need not be open. */
bool disk_identity_same_medium(const struct disk_identity *a, const struct disk_identity *b);
