/* What the back ends' tests share: a loop and a pool for each test, and blocking forms of the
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

static struct {
    struct loop *loop;
    struct remote_pool *pool;
    struct timer heartbeat;
    uint16_t forbidden_port;
    uint32_t trust_ms, linger_ms; /* for the next pool */
} rig;

struct request {
    struct io io;
    bool done;
};

struct opening {
    bool done;
    struct remote_result result;
    uint16_t portal_port;
};

static inline void rig_beat(struct timer *timer)
{
    (void)timer;
}

static inline void rig_turn(void)
{
    timer_start(rig.loop, &rig.heartbeat, 10, rig_beat);
    loop_step(rig.loop);
    timer_stop(&rig.heartbeat);
}

/* Only for showing that something does not happen. */
static inline void rig_run_for(double seconds)
{
    double began = now_s();
    RUN_UNTIL(now_s() - began > seconds);
}

static inline bool rig_covers(void *context, const char *array, const struct netaddr *address)
{
    (void)context;
    (void)array;
    return netaddr_is_loopback(address) && address->port != rig.forbidden_port;
}

static inline void rig_new_pool(uint32_t idle_ms)
{
    remote_pool_free(rig.pool);
    rig.pool = remote_pool_new(rig.loop, &(struct remote_settings){
                                             .device_timeout_ms = LONG_TIMEOUT_MS,
                                             .isid_qualifier = 0x1234,
                                             .covers = rig_covers,
                                             .idle_ms = idle_ms,
                                             .trust_ms = rig.trust_ms,
                                             .linger_ms = rig.linger_ms,
                                         });
    assert_non_null(rig.pool);
}

static inline int rig_setup(void **state)
{
    (void)state;
    memset(&rig, 0, sizeof(rig));
    log_set_level(LEVEL_ERROR);
    rig.trust_ms = UINT32_MAX;
    rig.loop = loop_new();
    rig_new_pool(0);
    return 0;
}

static inline int rig_teardown(void **state)
{
    (void)state;
    remote_pool_free(rig.pool);
    while (loop_step(rig.loop))
        continue;
    loop_free(rig.loop);
    return 0;
}

static inline struct route route_to(const char *target, const char *portal)
{
    struct route route = { .port = 2,
                           .array = "alpha",
                           .subsystem = "alpha",
                           .initiator = "iqn.2026-12.org.example:tester" };
    struct endpoint endpoint;
    assert_int_equal(endpoint_parse(portal, 0, &endpoint), 0);
    route.portal = endpoint.address;
    text_copy(route.target, sizeof(route.target), target);
    return route;
}

static inline void rig_opened(void *context, const struct remote_result *result)
{
    *(struct opening *)context = (struct opening){ true, *result, result->route->portal.port };
}

static inline struct opening try_open(const struct route *routes, size_t count, unsigned lun)
{
    struct opening opening = { 0 };
    assert_non_null(
        remote_open(rig.pool, routes, count, lun_from_number((uint16_t)lun), rig_opened, &opening));
    RUN_UNTIL(opening.done);
    return opening;
}

static inline struct device *open_routes(const struct route *routes, size_t count, unsigned lun)
{
    struct opening opening = try_open(routes, count, lun);
    assert_string_equal(opening.result.errmsg.text, "");
    assert_non_null(opening.result.device);
    return opening.result.device;
}

static inline struct device *open_at(const char *target, const char *portal, unsigned lun)
{
    struct route route = route_to(target, portal);
    return open_routes(&route, 1, lun);
}

static inline void rig_io_done(struct io *io)
{
    CONTAINER_OF(io, struct request, io)->done = true;
}

static inline struct request *submit(struct device *device, struct io io)
{
    struct request *request = scratch_alloc(sizeof(*request));
    request->io = io;
    request->io.done = rig_io_done;
    device_submit(device, &request->io);
    return request;
}

static inline const struct io *await(struct request *request)
{
    RUN_UNTIL(request->done);
    return &request->io;
}

static inline const struct io *perform(struct device *device, struct io io)
{
    return await(submit(device, io));
}

#define PERFORM(device, ...) perform(device, (struct io){ __VA_ARGS__ })
#define assert_done(io) assert_int_equal((io)->fault, FAULT_NONE)

/* Writes the pattern's bytes for that place on the disk. */
static inline struct request *submit_write(struct device *device, uint64_t lba, uint64_t blocks,
                                           uint32_t seed)
{
    size_t len = blocks * device->info.block_len;
    uint8_t *data = scratch_alloc(len);
    pattern_fill(data, len, seed, lba * device->info.block_len);
    return submit(device,
                  (struct io){ .op = IO_WRITE, .lba = lba, .blocks = blocks, .data = data });
}

static inline struct request *submit_read(struct device *device, uint64_t lba, uint64_t blocks)
{
    uint8_t *data = scratch_alloc(blocks * device->info.block_len);
    return submit(device, (struct io){ .op = IO_READ, .lba = lba, .blocks = blocks, .data = data });
}

static inline void assert_reads(struct device *device, uint64_t lba, uint64_t blocks, uint32_t seed)
{
    const struct io *io = await(submit_read(device, lba, blocks));
    assert_done(io);
    assert_pattern(io->data, blocks * device->info.block_len, seed, lba * device->info.block_len);
}

static inline void assert_sense(const struct io *io, uint8_t key, uint16_t code)
{
    assert_int_equal(io->fault, FAULT_STATUS);
    struct scsi_result scsi_result = reply_decode(&io->reply);
    assert_int_equal(scsi_result.key, key);
    assert_int_equal(scsi_result.code, code);
}

/* The map of a range, as "+8 -120": 8 blocks that are mapped, then 120 that are not. */
static inline const char *map_of(struct device *device, uint64_t lba, uint64_t blocks)
{
    const char *text = "";
    while (blocks > 0) {
        struct block_run runs[8];
        const struct io *io = PERFORM(device, .op = IO_MAP, .lba = lba, .blocks = blocks,
                                      .map = { runs, COUNT_OF(runs) });
        assert_done(io);
        assert_in_range(io->map.count, 1, COUNT_OF(runs));
        for (size_t i = 0; i < io->map.count; i++) {
            assert_in_range(runs[i].blocks, 1, blocks);
            text = scratch_text("%s %c%ju", text, runs[i].mapped ? '+' : '-',
                                (uintmax_t)runs[i].blocks);
            lba += runs[i].blocks;
            blocks -= runs[i].blocks;
        }
    }
    return text + 1;
}
