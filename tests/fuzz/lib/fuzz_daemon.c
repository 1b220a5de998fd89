#include "tests/fuzz/lib/fuzz_daemon.h"

#include "aliases/resolver.h"
#include "daemon/commands/command_table.h"
#include "daemon/commands/tokens/tokens.h"
#include "daemon/jobs/jobs.h"
#include "daemon/luns/lun_table.h"
#include "daemon/luns/snapshot.h"
#include "daemon/server/server.h"
#include "daemon/service/control/inspection.h"
#include "daemon/state/history.h"
#include "daemon/state/state.h"
#include "tests/fuzz/lib/wire.h"
#include "tests/lib/fakes/fake_device.h"
#include "tests/lib/fixtures/fixtures.h"
#include "transports/file/file.h"

#include <assert.h>
#include <glob.h>
#include <limits.h>
#include <netdb.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define DISKS 4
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
static const char *config_path;

static struct disk {
    struct fake_device fake;
    uint8_t bytes[DISK_BYTES], at_first[DISK_BYTES];
    const char *path;
} disks[DISKS];

struct disk_opening {
    struct deferred step;
    struct disk *disk;
    struct driver_request request;
};

static void announce(struct deferred *call)
{
    struct disk_opening *opening = CONTAINER_OF(call, struct disk_opening, step);

    opening->request.opened(opening->request.context, device_ref(&opening->disk->fake.device), 0,
                            NULL);
    free(opening);
}

static int open_disk(struct disk *disk, const struct driver_request *request)
{
    struct disk_opening *opening = malloc(sizeof(*opening));

    assert(opening);
    *opening = (struct disk_opening){ .disk = disk, .request = *request };
    loop_defer(request->loop, &opening->step, announce);
    return 0;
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
    return open_disk(disk, request);
}

/* With these two, no input reaches a socket or a name server. */
driver_open_fn __wrap_nbd_driver_open;
int __wrap_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **out);

int __wrap_nbd_driver_open(const struct driver_request *request)
{
    assert(request->address.family == 0);
    return open_disk(&disks[DISKS - 1], request);
}

int __wrap_getaddrinfo(const char *host, const char *service, const struct addrinfo *hints,
                       struct addrinfo **out)
{
    (void)host;
    (void)service;
    (void)hints;
    (void)out;
    return EAI_NONAME;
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

static void set_up_once(void)
{
    signal(SIGPIPE, SIG_IGN);
    for (unsigned i = 0; i < DISKS; i++) {
        disks[i].path = scratch_path("%u.img", i + 1);
        pattern_create(disks[i].path, DISK_BYTES, 0); /* jobs look at it */
        pattern_fill(disks[i].at_first, DISK_BYTES, i + 1, 0);
    }
    config_path = scratch_path("conf");
    services.loop = loop_new();
}

static void open_lasting_parts(void)
{
    struct view text = { (const uint8_t *)settings, strlen(settings) };
    struct config *loaded;

    must(!config_parse(text, config_path, CONFIG_SKIP_SECRETS, &loaded, &errmsg));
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
        set_up_once();
    if (!services.state)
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

static void close_server(void)
{
    bool closed = false;

    server_close(services.server, set_flag, &closed);
    loop_run_until(services.loop, &closed);
    assert(closed);
    services.server = NULL;
}

static void close_disks(void)
{
    assert(buffer_pool_in_use(services.buffers) == 0);
    assert(memcmp(disks[2].bytes, disks[2].at_first, DISK_BYTES) == 0);
    for (size_t i = 0; i < DISKS; i++)
        fake_device_close(&disks[i].fake);
}

void fuzz_daemon_close(void)
{
    close_server();
    close_disks();
}

struct services *fuzz_daemon_open_jobs(void)
{
    fuzz_daemon_open();
    must(!snapshot_table_open(&services, &services.snapshots, &errmsg));
    must(!jobs_open(&services, &services.jobs, &errmsg));
    return &services;
}

static void remove_state_files(void)
{
    char pattern[PATH_MAX];
    glob_t found = { 0 };

    text_format(pattern, sizeof(pattern), "%s{-snapshots/,}*", services.config->state_path);
    glob(pattern, GLOB_BRACE, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        must(remove(found.gl_pathv[i]) == 0);
    globfree(&found);
}

void fuzz_daemon_close_jobs(bool forgets)
{
    bool closed = false;

    inspections_release_all();
    jobs_stop(services.jobs);
    close_server();
    jobs_close(services.jobs, set_flag, &closed);
    loop_run_until(services.loop, &closed);
    assert(closed);
    services.jobs = NULL;
    snapshot_table_close(services.snapshots);
    services.snapshots = NULL;
    if (!forgets) {
        close_disks();
        return;
    }
    lun_table_free(services.luns);
    /* A move cancels its last flush, and does not wait for it. */
    for (size_t i = 0; i < DISKS; i++) {
        while (disks[i].fake.device.references > 1 && loop_step(services.loop))
            continue;
    }
    tokens_free(services.tokens);
    history_close(services.history);
    resolver_free(services.resolver);
    state_close(services.state);
    close_disks();
    engine_free(services.engine);
    buffer_pool_free(services.buffers);
    remove_state_files();
    config_unref(services.config);
    services = (struct services){ .loop = services.loop };
}
