/* What the tests of xcopyctl share. */
#pragma once

#include "daemon/jobs/json.h"
#include "tests/lib/fixtures/fixtures.h"

#include <iscsi/iscsi.h>
#include <iscsi/scsi-lowlevel.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SOURCE_SEED 1
#define PREFILL_SEED 2
#define LOOPBACK_ARRAY "[array lab]\nnetwork = 127.0.0.0/8\n"

/* The value stays valid until the program ends. */
static inline json_t *parse_json(const char *text)
{
    static json_t *kept;
    json_t *json = json_loads(text, 0, NULL);
    if (!json)
        fixture_fail("not JSON: %s", text);
    kept = json_appended(kept ? kept : json_array(), json);
    return json;
}

#define XCOPYCTL_JSON(xcopyd, ...) parse_json(XCOPYCTL_OK(xcopyd, "--json", __VA_ARGS__))

#define assert_fails(result, wanted_status, words)         \
    do {                                                   \
        struct output failure = result;                    \
        assert_contains(failure.err, words);               \
        assert_int_equal(failure.status, (wanted_status)); \
    } while (0)

static inline const char *new_image(uint64_t size, uint32_t seed)
{
    static unsigned count;
    const char *path = scratch_path("image-%u", ++count);
    pattern_create(path, size, seed);
    return path;
}

static inline struct tgt_lun new_lun(struct tgt *tgt, uint64_t size, uint32_t seed)
{
    return tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = size, .seed = seed });
}

#define assert_prefilled(path) assert_image_pattern(path, 0, image_size(path), PREFILL_SEED, 0)

/* Starts a job with --detach, and returns its ID. */
#define DETACH(xcopyd, ...) first_line(XCOPYCTL_OK(xcopyd, __VA_ARGS__, "--detach"))

static inline const char *first_line(const char *text)
{
    return scratch_text("%.*s", (int)strcspn(text, "\n"), text);
}

/* With a NULL @id, the newest entry. */
static inline json_t *job_entry(const struct xcopyd *xcopyd, const char *id)
{
    json_t *entries = XCOPYCTL_JSON(xcopyd, "jobs");
    for (size_t i = json_array_size(entries); i-- > 0;) {
        json_t *entry = json_array_get(entries, i);
        if (!id || json_count_at(entry, "id") == strtoull(id, NULL, 10))
            return entry;
    }
    fixture_fail("job %s is not listed", id ? id : "none");
}

static inline uint64_t job_count(const struct xcopyd *xcopyd, const char *id, const char *key)
{
    return json_count_at(job_entry(xcopyd, id), key);
}

static inline bool job_says(const struct xcopyd *xcopyd, const char *id, const char *key,
                            const char *text)
{
    return strcmp(json_text_at(job_entry(xcopyd, id), key), text) == 0;
}

/* Whether the source's pattern has reached @at of a destination. */
static inline bool has_arrived(const char *path, uint64_t at)
{
    uint8_t seen[16];
    uint8_t wanted[16];
    image_read(path, at, seen, sizeof(seen));
    pattern_fill(wanted, sizeof(wanted), SOURCE_SEED, at);
    return memcmp(seen, wanted, sizeof(seen)) == 0;
}

static inline void reserve_out(struct iscsi_context *host, unsigned lun, int action, uint64_t key,
                               uint64_t new_key)
{
    struct scsi_persistent_reserve_out_basic keys = { .reservation_key = key,
                                                      .service_action_reservation_key = new_key };
    struct scsi_task *task = iscsi_persistent_reserve_out_sync(
        host, (int)lun, action, 0, SCSI_PERSISTENT_RESERVE_TYPE_WRITE_EXCLUSIVE, &keys);
    assert_non_null(task);
    assert_int_equal(task->status, SCSI_STATUS_GOOD);
    scsi_free_scsi_task(task);
}

/* Logs in and takes a write exclusive persistent reservation under the key 0x2a. */
static inline struct iscsi_context *reserve(const char *portal, const char *target, unsigned lun)
{
    struct iscsi_context *host = iscsi_create_context("iqn.2026-12.org.example:holder");
    iscsi_set_targetname(host, target);
    iscsi_set_session_type(host, ISCSI_SESSION_NORMAL);
    assert_int_equal(iscsi_full_connect_sync(host, portal, (int)lun), 0);
    reserve_out(host, lun, SCSI_PERSISTENT_RESERVE_REGISTER, 0, 0x2a);
    reserve_out(host, lun, SCSI_PERSISTENT_RESERVE_RESERVE, 0x2a, 0);
    return host;
}

static inline void release(struct iscsi_context *host, unsigned lun)
{
    reserve_out(host, lun, SCSI_PERSISTENT_RESERVE_CLEAR, 0x2a, 0);
    iscsi_destroy_context(host);
}
