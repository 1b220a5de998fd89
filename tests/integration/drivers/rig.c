#include "tests/integration/drivers/rig.h"

#include <string.h>

struct rig rig;

static void rig_beat(struct timer *timer)
{
    (void)timer;
}

void rig_turn(void)
{
    timer_start(rig.loop, &rig.heartbeat, 10, rig_beat);
    loop_step(rig.loop);
    timer_stop(&rig.heartbeat);
}

void rig_run_for(double seconds)
{
    double began = now_s();
    RUN_UNTIL(now_s() - began > seconds);
}

static bool rig_covers(void *context, const char *array, const struct netaddr *address)
{
    (void)context;
    (void)array;
    return netaddr_is_loopback(address) && address->port != rig.forbidden_port;
}

void rig_new_pool(uint32_t idle_ms)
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

int rig_setup(void **state)
{
    (void)state;
    memset(&rig, 0, sizeof(rig));
    log_set_level(LEVEL_ERROR);
    rig.trust_ms = UINT32_MAX;
    rig.loop = loop_new();
    rig_new_pool(0);
    return 0;
}

int rig_teardown(void **state)
{
    (void)state;
    remote_pool_free(rig.pool);
    while (loop_step(rig.loop))
        continue;
    loop_free(rig.loop);
    return 0;
}

struct route route_to(const char *target, const char *portal)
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

void rig_opened(void *context, const struct remote_result *result)
{
    *(struct opening *)context = (struct opening){ true, *result, result->route->portal.port };
}

struct opening try_open(const struct route *routes, size_t count, unsigned lun)
{
    struct opening opening = { 0 };
    assert_non_null(
        remote_open(rig.pool, routes, count, lun_from_number((uint16_t)lun), rig_opened, &opening));
    RUN_UNTIL(opening.done);
    return opening;
}

struct device *open_routes(const struct route *routes, size_t count, unsigned lun)
{
    struct opening opening = try_open(routes, count, lun);
    assert_string_equal(opening.result.errmsg.text, "");
    assert_non_null(opening.result.device);
    return opening.result.device;
}

struct device *open_at(const char *target, const char *portal, unsigned lun)
{
    struct route route = route_to(target, portal);
    return open_routes(&route, 1, lun);
}

static void rig_io_done(struct io *io)
{
    CONTAINER_OF(io, struct request, io)->done = true;
}

struct request *submit(struct device *device, struct io io)
{
    struct request *request = scratch_alloc(sizeof(*request));
    request->io = io;
    request->io.done = rig_io_done;
    device_submit(device, &request->io);
    return request;
}

const struct io *await(struct request *request)
{
    RUN_UNTIL(request->done);
    return &request->io;
}

const struct io *perform(struct device *device, struct io io)
{
    return await(submit(device, io));
}

struct request *submit_write(struct device *device, uint64_t lba, uint64_t blocks, uint32_t seed)
{
    size_t len = blocks * device->info.block_len;
    uint8_t *data = scratch_alloc(len);
    pattern_fill(data, len, seed, lba * device->info.block_len);
    return submit(device,
                  (struct io){ .op = IO_WRITE, .lba = lba, .blocks = blocks, .data = data });
}

struct request *submit_read(struct device *device, uint64_t lba, uint64_t blocks)
{
    uint8_t *data = scratch_alloc(blocks * device->info.block_len);
    return submit(device, (struct io){ .op = IO_READ, .lba = lba, .blocks = blocks, .data = data });
}

void assert_reads(struct device *device, uint64_t lba, uint64_t blocks, uint32_t seed)
{
    const struct io *io = await(submit_read(device, lba, blocks));
    assert_done(io);
    assert_pattern(io->data, blocks * device->info.block_len, seed, lba * device->info.block_len);
}

void assert_sense(const struct io *io, uint8_t key, uint16_t code)
{
    assert_int_equal(io->fault, FAULT_STATUS);
    struct scsi_result sense = reply_decode(&io->reply);
    assert_int_equal(sense.key, key);
    assert_int_equal(sense.code, code);
}

const char *map_of(struct device *device, uint64_t lba, uint64_t blocks)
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
