/* What the drivers' tests share: a loop and a pool for each test, and blocking forms of the
 * asynchronous calls. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "transports/remote/remote.h"
#include "transports/support/log.h"

#include <stdlib.h>
#include <string.h>

#define BLOCK ((size_t)512)
#define LONG_TIMEOUT_MS 60000
#define RIG_TEST(test) cmocka_unit_test_setup_teardown(test, rig_setup, rig_teardown)

/* Turns the loop until @condition holds. */
#define RUN_UNTIL(condition)                                                                   \
    do {                                                                                       \
        for (double run_began = now_s(); !(condition); rig_turn())                             \
            if (now_s() - run_began > PATIENCE_S)                                              \
                fixture_fail("%s:%d: gave up waiting for %s", __FILE__, __LINE__, #condition); \
    } while (0)

struct rig {
    struct loop *loop;
    struct remote_pool *pool;
    struct timer heartbeat;
    uint16_t forbidden_port;
    uint32_t trust_ms, linger_ms; /* for the next pool */
};

extern struct rig rig;

struct request {
    struct io io;
    bool done;
};

struct opening {
    bool done;
    struct remote_result result;
    uint16_t portal_port;
};

/* One turn of the loop, of at most 10 ms. */
void rig_turn(void);

/* Only for showing that something does not happen. */
void rig_run_for(double seconds);

/* Replaces the pool, with the settings in @rig. */
void rig_new_pool(uint32_t idle_ms);
int rig_setup(void **state);
int rig_teardown(void **state);
/* Through our port 2, to the array "alpha". */
struct route route_to(const char *target, const char *portal);
/* The callback of remote_open(), whose context is a struct opening. */
void rig_opened(void *context, const struct remote_result *result);
struct opening try_open(const struct route *routes, size_t count, unsigned lun);
/* These two fail the test unless the device opens. The reference is the caller's. */
struct device *open_routes(const struct route *routes, size_t count, unsigned lun);
struct device *open_at(const char *target, const char *portal, unsigned lun);
/* A request lasts as long as the program. perform() is submit() and then await(). */
struct request *submit(struct device *device, struct io io);
const struct io *await(struct request *request);
const struct io *perform(struct device *device, struct io io);

#define PERFORM(device, ...) perform(device, (struct io){ __VA_ARGS__ })
#define assert_done(io) assert_int_equal((io)->fault, FAULT_NONE)

/* Writes the pattern's bytes for that place on the disk. */
struct request *submit_write(struct device *device, uint64_t lba, uint64_t blocks, uint32_t seed);

struct request *submit_read(struct device *device, uint64_t lba, uint64_t blocks);
void assert_reads(struct device *device, uint64_t lba, uint64_t blocks, uint32_t seed);
void assert_sense(const struct io *io, uint8_t key, uint16_t code);

/* The map of a range, as "+8 -120": 8 blocks that are mapped, then 120 that are not. */
const char *map_of(struct device *device, uint64_t lba, uint64_t blocks);
