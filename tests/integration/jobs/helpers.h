/* What the tests of xcopyctl share. */
#pragma once

#include "daemon/state/json.h"
#include "tests/lib/host/host.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define SOURCE_SEED 1
#define PREFILL_SEED 2
#define LOOPBACK_ARRAY "[array lab]\nnetwork = 127.0.0.0/8\n"

/* The value stays valid until the program ends. */
json_t *parse_json(const char *text);

#define XCOPYCTL_JSON(xcopyd, ...) parse_json(XCOPYCTL_OK(xcopyd, "--json", __VA_ARGS__))

#define assert_fails(result, wanted_status, words)         \
    do {                                                   \
        struct output failure = result;                    \
        assert_contains(failure.err, words);               \
        assert_int_equal(failure.status, (wanted_status)); \
    } while (0)

struct tgt_lun new_lun(struct tgt *tgt, uint64_t size, uint32_t seed);

#define assert_prefilled(path) assert_image_pattern(path, 0, image_size(path), PREFILL_SEED, 0)

/* Starts a job with --detach, and returns its ID. */
#define DETACH(xcopyd, ...) first_line(XCOPYCTL_OK(xcopyd, __VA_ARGS__, "--detach"))

const char *first_line(const char *text);

/* With a NULL @id, the newest entry. */
json_t *job_entry(const struct xcopyd *xcopyd, const char *id);

uint64_t job_count(const struct xcopyd *xcopyd, const char *id, const char *key);
bool job_says(const struct xcopyd *xcopyd, const char *id, const char *key, const char *text);

/* Whether the source's pattern has reached @at of a destination. */
bool has_arrived(const char *path, uint64_t at);

/* Logs in and takes a write exclusive persistent reservation. */
struct initiator *reserve(uint16_t port, const char *target, unsigned lun);

/* Clears the reservation, and frees @host. */
void release(struct initiator *host, unsigned lun);
