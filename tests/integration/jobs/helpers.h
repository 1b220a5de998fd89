/* What the tests of xcopyctl share. */
#pragma once

#include "daemon/jobs/json.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"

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

/* Logs in and takes a write exclusive persistent reservation under the key 0x2a. */
static inline struct initiator *reserve(uint16_t port, const char *target, uint16_t lun)
{
    struct initiator *host =
        initiator_login(&(struct initiator_options){ .port = port, .target = target });
    const uint8_t registration[24] = { [15] = 0x2a };
    const uint8_t reservation[24] = { [7] = 0x2a };
    initiator_clear_attentions(host, lun);
    assert_scsi_good(initiator_run(
        host, &(struct initiator_command){
                  .lun = lun, .cdb = { 0x5f, 0, [8] = 24 }, .out = registration, .out_len = 24 }));
    assert_scsi_good(initiator_run(
        host,
        &(struct initiator_command){
            .lun = lun, .cdb = { 0x5f, 1, 1, [8] = 24 }, .out = reservation, .out_len = 24 }));
    return host;
}

static inline void release(struct initiator *host, uint16_t lun)
{
    const uint8_t key[24] = { [7] = 0x2a };
    assert_scsi_good(initiator_run(
        host, &(struct initiator_command){
                  .lun = lun, .cdb = { 0x5f, 3, [8] = 24 }, .out = key, .out_len = 24 }));
    initiator_close(host);
}
