#include "tests/fuzz/lib/fuzz_daemon.h"

#include "aliases/resolver.h"
#include "daemon/commands/command_table.h"
#include "daemon/commands/tokens/tokens.h"
#include "daemon/jobs/jobs.h"
#include "daemon/luns/lun_table.h"
#include "daemon/server/server.h"
#include "daemon/state/history.h"
#include "daemon/state/state.h"
#include "tests/fuzz/lib/wire.h"
#include "tests/lib/fakes/fake_device.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/file/file.h"

#include <assert.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define DISKS 3
#define DISK_BYTES (32 * KIB)

static const char settings[] =
    "[daemon]\nname = " WIRE_TARGET_NAME "\nstate = state.db\ncontrol = control.sock\n"
    "[lun 1]\ndevice = 1.img\nnaa = 60000000000000000000000000000001\n"
    "[lun 2]\ndevice = 2.img\nnaa = 60000000000000000000000000000002\n"
    "block_size = 4096\ndraft_reservations = yes\n"
    "[lun 3]\ndevice = 3.img\nnaa = 60000000000000000000000000000003\nread_only = yes\n";

static struct services services;
static struct errmsg errmsg;
static struct fake_world world;

static struct disk {
    struct fake_device fake;
    uint8_t bytes[DISK_BYTES], at_first[DISK_BYTES];
    const char *path;
    struct deferred opening;
    device_opened_fn *opened;
    void *context;
} disks[DISKS];

static void announce(struct deferred *call)
{
    struct disk *disk = CONTAINER_OF(call, struct disk, opening);

    disk->opened(disk->context, device_ref(&disk->fake.device), 0, NULL);
}

/* The linker puts this in the place of file_open(). Real files would need new threads each time. */
driver_open_fn __wrap_file_open;

int __wrap_file_open(const struct driver_request *request)
{
    struct disk *disk = disks;

    while (strcmp(disk->path, request->name) != 0) {
        disk++;
        assert(disk < disks + DISKS);
    }
    disk->opened = request->opened;
    disk->context = request->context;
    loop_defer(request->loop, &disk->opening, announce);
    return 0;
}

static void make_disk(struct disk *disk, uint32_t block_len)
{
    struct device_info *info = &disk->fake.device.info;

    memcpy(disk->bytes, disk->at_first, DISK_BYTES);
    fake_disk_init(&disk->fake, &world, basename(disk->path), disk->bytes, DISK_BYTES, block_len);
    info->thin = info->holes_read_zero = true;
    info->max_zero_blocks = info->max_unmap_blocks = 16;
    info->unmap_granularity_blocks = 1;
    fake_device_open(&disk->fake);
}

static void must(bool worked)
{
    if (!worked)
        fixture_fail("cannot set up the daemon's parts: %s", errmsg.text);
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

static void on_prepared(void *flag, const struct errmsg *failure)
{
    must(!failure);
    set_flag(flag);
}

static void open_lasting_parts(void)
{
    struct view text = { (const uint8_t *)settings, strlen(settings) };
    struct config *loaded;

    signal(SIGPIPE, SIG_IGN);
    for (unsigned i = 0; i < DISKS; i++) {
        disks[i].path = scratch_path("%u.img", i + 1);
        pattern_create(disks[i].path, DISK_BYTES, 0); /* jobs look at it */
        pattern_fill(disks[i].at_first, DISK_BYTES, i + 1, 0);
    }
    services.loop = loop_new();
    must(!config_parse(text, scratch_path("conf"), CONFIG_SKIP_SECRETS, &loaded, &errmsg));
    must(!state_open(services.loop, loaded->state_path, &services.state, &errmsg));
    must(!state_identify_now(services.state, loaded, &services.config, &errmsg));
    config_unref(loaded);
    must(!history_open(services.loop, services.state, &services.history, &errmsg));
    services.config->target_port_count = 0;
    services.buffers = buffer_pool_new(services.loop, BUFFER_MIN_BUDGET);
    services.engine = engine_new(services.loop, services.buffers);
    services.resolver = resolver_new(services.loop, services.config->fabric,
                                     &(struct resolver_settings){ .sysfs = scratch_dir() });
    services.tokens = tokens_new(&services);
    services.luns = lun_table_new(&services);
}

struct services *fuzz_daemon_open(void)
{
    bool prepared = false, settled = false;

    if (!services.loop)
        open_lasting_parts();
    world = (struct fake_world){ .loop = services.loop };
    for (size_t i = 0; i < DISKS; i++)
        make_disk(&disks[i], i == 1 ? 4096 : 512);
    must(!lun_table_prepare(services.luns, services.config, on_prepared, &prepared));
    must(loop_run_until(services.loop, &prepared));
    /* No input inherits the reservations of the one before. */
    for (size_t i = 0; i < services.luns->prepared_count; i++) {
        free(services.luns->prepared[i]->record.reservations);
        services.luns->prepared[i]->record.reservations = NULL;
    }
    services.server = server_new(&services, &command_table);
    must(!server_configure(services.server, &errmsg));
    server_await_units(services.server, set_flag, &settled);
    must(loop_run_until(services.loop, &settled));
    return &services;
}

void fuzz_daemon_close(void)
{
    bool closed = false;

    server_close(services.server, set_flag, &closed);
    loop_run_until(services.loop, &closed);
    assert(closed && buffer_pool_in_use(services.buffers) == 0);
    assert(memcmp(disks[2].bytes, disks[2].at_first, DISK_BYTES) == 0);
    for (size_t i = 0; i < DISKS; i++)
        fake_device_close(&disks[i].fake);
}
