/* All that is kept of a job: what was asked, which disks it found, and what is left to do.
 *
 * At every moment it is fit to be saved: a range leaves JOB_SET_PENDING only once it is flushed. */
#pragma once

#include "aliases/locator.h"
#include "copyengine/engine.h"
#include "daemon/state/identity_json.h"

#define JOB_MAX_SOURCES 255
#define JOB_MAX_WARNINGS 16
#define JOB_MAX_RETRIES 1000
/* A set that would have more extents grows coarser instead. */
#define JOB_MAX_EXTENTS ((size_t)1 << 20)
/* How many of the extents that differ, or cannot be read, a job's result lists. */
#define JOB_MAX_LISTED_EXTENTS 10000

/* The last three are ends, though the operator can resume a job that has failed. */
enum job_state {
    JOB_RUNNING,
    JOB_PAUSED,
    JOB_DONE,
    JOB_FAILED,
    JOB_CANCELLED
};

/* Offsets count from the start of the job's range. The database knows a set by its number. */
enum job_set {
    JOB_SET_PENDING,    /* still to be copied and flushed, or for `compare`, to be compared */
    JOB_SET_UNVERIFIED, /* to be compared after the copy. With --verify it holds all that is pending
                         */
    JOB_SET_DIFFERENT,  /* found to differ */
    JOB_SET_SOURCE_WRITTEN, /* by somebody else, through the daemon */
    JOB_SET_DESTINATION_WRITTEN,
    JOB_SET_COUNT
};

struct job_kind;

struct job_disk {
    char *name;
    uint64_t at_bytes;
    char seen_as[64];         /* the client's file_describe_path(); may be empty */
    struct identity identity; /* once the job is @identified */
};

struct job_spec {
    const struct job_kind *kind;
    uint64_t len_bytes; /* until the job is @identified, 0 stands for the rest of the source */
    uint64_t rate_bytes;
    bool dry_run, verify;
    bool skips_holes;  /* verifying or comparing does not read what both sides map as zeros */
    bool changes_only; /* --changes */
    char *map_path;    /* --salvage; NULL without it */
    char map_seen_as[64];
    uint64_t retries;
    char since[SNAPSHOT_NAME_SIZE]; /* --since; empty without it */
    int64_t batch;                  /* the ID of the first job of its batch, or 0 */
    uint64_t parallel; /* how many jobs of the batch run at once; they share @rate_bytes */
    char requester[96];
    int64_t started_unix_ms;

    bool identified; /* its disks have passed the checks once */
    bool to_the_end; /* no length was given */
    /* Reading could not tell the destination from a source whose range it would overlap. The copy
     * runs in memmove order, so it has no checkpoint, and a second attempt could find its source
     * overwritten. */
    bool may_overlap;
    bool released;  /* it has failed, and since then has neither locked nor watched its disks */
    bool disturbed; /* others write to its disks, so after a crash the sets may lack some of that */
    bool repairing; /* what is pending has been copied before, and was found to differ */
    json_t *warnings; /* an array of strings */
    json_t *details;  /* the kind's own members: all saved, and shown unless they begin with _ */

    struct extent_set *sets[JOB_SET_COUNT];
    /* Not saved: what others may have written since the present pass began. */
    struct extent_set *written_in_pass;
    uint64_t bytes_read, bytes_by_method[METHOD_COUNT];
    uint64_t copying_us;
    uint64_t saves; /* counts the attempts to save it */

    size_t source_count;
    struct job_disk disks[]; /* the sources, then the destination */
};

static inline const struct job_disk *job_spec_destination(const struct job_spec *spec)
{
    return &spec->disks[spec->source_count];
}

static inline bool job_state_is_end(enum job_state state)
{
    return state >= JOB_DONE;
}

const char *job_state_name(enum job_state state);

/* The caller fills in each name, with memory from malloc(). NULL when out of memory. */
struct job_spec *job_spec_new(const struct job_kind *kind, size_t source_count);
void job_spec_free(struct job_spec *spec);

/* Makes the first @flushed_bytes copied, the first @verified_bytes verified, and the rest to do. */
void job_spec_set_progress(struct job_spec *spec, uint64_t flushed_bytes, uint64_t verified_bytes);
uint64_t job_spec_bytes_flushed(const struct job_spec *spec);
uint64_t job_spec_bytes_verified(const struct job_spec *spec);
/* Whether somebody else is known to have written some of @range, on any of the disks. */
bool job_spec_was_written(const struct job_spec *spec, struct extent range);

/* Adds a warning, unless it is there already or there are JOB_MAX_WARNINGS. */
PRINTF_LIKE(2) void job_spec_warn(struct job_spec *spec, const char *format, ...);
/* Sets a member of @spec->details. Takes over @value. */
void job_spec_set_detail(struct job_spec *spec, const char *key, json_t *value);

/* The first few extents, moved up by @at_bytes, as "0-511, 4096-8191 and 3 more". */
struct errmsg extents_text(const struct extent_set *set, uint64_t at_bytes);
/* The first JOB_MAX_LISTED_EXTENTS of them, each as "offset" and "length". */
json_t *extents_to_json(const struct extent_set *set, uint64_t at_bytes);
