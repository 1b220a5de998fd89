#include "aliases/resolver.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/moves/machine.h"

#include <stdlib.h>
#include <string.h>

struct path {
    struct device device;
    struct simulated_disk *disk;
    LIST_ENTRY(path) link;
};

struct request {
    LIST_ENTRY(request) link;
    struct simulated_disk *disk;
    struct io *io;
    struct timer timer;
    bool acted;
    enum io_fault fault;
};

struct lookup {
    struct timer timer;
    struct lookup_request request;
    struct simulated_disk *disk;
};

static LIST_HEAD(, path) paths;
static LIST_HEAD(, request) requests;

void sector_fill(uint8_t *sector, uint32_t tag)
{
    memset(sector, 0, SECTOR_BYTES);
    memcpy(sector, &tag, sizeof(tag));
}

uint32_t sector_tag(const uint8_t *sector)
{
    uint32_t tag;

    memcpy(&tag, sector, sizeof(tag));
    return tag;
}

static struct simulated_disk *disk_of(const struct device *device)
{
    return CONTAINER_OF(device, struct path, device)->disk;
}

static uint64_t latency_ms(void)
{
    return dice_up_to(&machine.rig.world.dice, machine.rig.world.jitter_ms);
}

static void complete(struct timer *timer)
{
    struct request *request = CONTAINER_OF(timer, struct request, timer);

    LIST_REMOVE(request, link);
    device_part_done(request->io, request->fault, 0);
    free(request);
}

static void map(const struct simulated_disk *disk, struct io *io, size_t first)
{
    size_t ratio = disk->block_len / SECTOR_BYTES;

    io->map.count = 0;
    for (size_t i = 0; i < io->part.blocks && io->map.count < io->map.capacity; i++) {
        bool mapped = disk->cache[first + i * ratio] || disk->cache[first + i * ratio + ratio - 1];

        if (io->map.count == 0 || io->map.runs[io->map.count - 1].mapped != mapped)
            io->map.runs[io->map.count++] = (struct block_run){ .mapped = mapped };
        io->map.runs[io->map.count - 1].blocks++;
    }
}

static uint32_t new_tag(const struct simulated_disk *disk, const struct io *io, size_t first,
                        size_t i)
{
    if (io->part.op == IO_WRITE)
        return sector_tag(io->part.data + i * SECTOR_BYTES);
    if (io->part.op == IO_COPY)
        return disk_of(io->source.device)
            ->cache[io->part.source_lba * disk->block_len / SECTOR_BYTES + i];
    return io->part.op == IO_UNMAP && !disk->holes_read_zero ? disk->cache[first + i] ^ 0x40000000
                                                             : 0;
}

static enum io_fault refuse(struct io *io, uint8_t key, uint16_t code)
{
    io->reply = reply_from_result(scsi_check_condition(key, code));
    return FAULT_STATUS;
}

static enum io_fault transfer(struct simulated_disk *disk, struct io *io, size_t first,
                              size_t count)
{
    bool has_bad_sector = (size_t)disk->bad_sector - first < count;

    if (io->part.op == IO_READ && has_bad_sector)
        return refuse(io, KEY_MEDIUM_ERROR, ASC_READ_ERROR);
    if (io->part.op == IO_COPY && disk_of(io->source.device)->bad_sector >= 0)
        return FAULT_UNSUPPORTED;
    for (size_t i = 0; io->part.op == IO_READ && i < count; i++)
        sector_fill(io->part.data + i * SECTOR_BYTES, disk->cache[first + i]);
    if (io->part.op == IO_READ)
        return FAULT_NONE;
    if (disk->full)
        count = dice_below(&machine.rig.world.dice, count);
    for (size_t i = 0; i < count; i++) {
        disk->cache[first + i] = new_tag(disk, io, first, i);
        if (io->fua || dice_one_in(&machine.rig.world.dice, 8))
            disk->medium[first + i] = disk->cache[first + i];
    }
    disk->sectors_written += io->part.op == IO_WRITE || io->part.op == IO_COPY ? count : 0;
    disk->fua_writes += io->fua;
    if (has_bad_sector)
        disk->bad_sector = -1;
    return disk->full ? refuse(io, KEY_DATA_PROTECT, ASC_SPACE_ALLOCATION_FAILED) : FAULT_NONE;
}

static void act(struct timer *timer)
{
    struct request *request = CONTAINER_OF(timer, struct request, timer);
    struct simulated_disk *disk = request->disk;
    struct io *io = request->io;
    size_t ratio = disk->block_len / SECTOR_BYTES, first = io->part.lba * ratio;

    request->acted = true;
    if (machine.is_off || disk->gone) {
        request->fault = FAULT_UNREACHABLE;
    } else if (io->part.op == IO_FLUSH) {
        memcpy(disk->medium, disk->cache, sizeof(disk->medium));
        disk->flushes++;
    } else {
        assert_true(first + io->part.blocks * ratio <= LUN_SECTORS);
        if (io->part.op == IO_MAP)
            map(disk, io, first);
        else
            request->fault = transfer(disk, io, first, io->part.blocks * ratio);
    }
    if (machine.changed && !machine.is_off && io_writes(io))
        machine.changed();
    timer_start(machine.services.loop, timer, latency_ms(), complete);
}

static void start(struct device *device, struct io *io)
{
    struct request *request = calloc(1, sizeof(*request));

    assert_non_null(request);
    *request = (struct request){ .disk = disk_of(device), .io = io };
    io->driver_data = request;
    LIST_INSERT_HEAD(&requests, request, link);
    timer_start(device->loop, &request->timer,
                latency_ms() + (io_writes(io) ? request->disk->write_delay_ms : 0), act);
}

static uint64_t copy_limit(const struct device *destination, const struct device *source)
{
    return disk_of(destination)->copies && disk_of(source)->copies ? 48 : 0;
}

static void destroy(struct device *device)
{
    struct path *path = CONTAINER_OF(device, struct path, device);

    LIST_REMOVE(path, link);
    free(path);
}

struct device *disk_open(struct simulated_disk *disk)
{
    static const struct device_ops ops = { .start = start,
                                           .copy_limit = copy_limit,
                                           .destroy = destroy };
    struct path *path = calloc(1, sizeof(*path));

    assert_non_null(path);
    path->disk = disk;
    path->device.info = (struct device_info){
        .block_len = disk->block_len,
        .blocks = (LUN_SECTORS + disk->spare_sectors) * SECTOR_BYTES / disk->block_len,
        .thin = disk->thin,
        .holes_read_zero = disk->holes_read_zero,
        .max_transfer_blocks = 8,
        .max_zero_blocks = 64,
        .max_unmap_blocks = disk->thin ? 64 : 0,
    };

    struct device_info *info = &path->device.info;

    text_copy(info->name, sizeof(info->name), disk->name);
    text_copy(info->identity.key, sizeof(info->identity.key), disk->name);
    text_copy(info->identity.subsystem, sizeof(info->identity.subsystem), disk->name);
    text_copy(info->identity.serial, sizeof(info->identity.serial), disk->name);
    assert_int_equal(device_init(&path->device, machine.services.loop, &ops), 0);
    LIST_INSERT_HEAD(&paths, path, link);
    return &path->device;
}

static void fail_requests(const struct simulated_disk *disk)
{
    struct request *request;

    LIST_FOREACH (request, &requests, link) {
        if (request->disk == disk) {
            request->fault = FAULT_UNANSWERED;
            timer_start(machine.services.loop, &request->timer, 0, complete);
        }
    }
}

void disk_restart(struct simulated_disk *disk)
{
    struct path *path;

    fail_requests(disk);
    for (size_t i = 0; i < LUN_SECTORS; i++) {
        if (dice_one_in(&machine.rig.world.dice, 3))
            disk->medium[i] = disk->cache[i];
        disk->cache[i] = disk->medium[i];
    }
    LIST_FOREACH (path, &paths, link)
        path->device.interruptions += path->disk == disk;
}

void disks_crash(bool loses_power)
{
    for (size_t i = 0; i < SIMULATED_DISKS; i++) {
        if (loses_power)
            disk_restart(&machine.disks[i]);
        else
            fail_requests(&machine.disks[i]);
    }
}

static void looked_up(struct timer *timer)
{
    struct lookup *lookup = CONTAINER_OF(timer, struct lookup, timer);
    struct lookup_result result = { .error = -EAGAIN, .errmsg = { "it does not answer" } };

    if (!lookup->disk->gone)
        result = (struct lookup_result){ .device = disk_open(lookup->disk) };
    lookup->request.done(lookup->request.context, &result);
    free(lookup);
}

// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
struct lookup *__wrap_resolver_lookup(struct resolver *resolver,
                                      const struct lookup_request *request);
void __wrap_lookup_abandon(struct lookup *lookup);

struct lookup *__wrap_resolver_lookup(struct resolver *resolver,
                                      const struct lookup_request *request)
{
    struct lookup *lookup = calloc(1, sizeof(*lookup));

    (void)resolver;
    assert_non_null(lookup);
    lookup->request = *request;
    lookup->disk = &machine.disks[strcmp(request->locator->path, machine.disks[0].name) != 0];
    timer_start(machine.services.loop, &lookup->timer, latency_ms(), looked_up);
    return lookup;
}

void __wrap_lookup_abandon(struct lookup *lookup)
{
    if (lookup)
        timer_stop(&lookup->timer);
    free(lookup);
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp,readability-identifier-naming)
