#include "tests/fuzz/lib/site.h"

#include "aliases/resolver.h"
#include "daemon/jobs/history.h"
#include "daemon/jobs/jobs.h"
#include "daemon/server/server.h"
#include "daemon/state/state.h"
#include "daemon/tokens/tokens.h"
#include "tests/fuzz/lib/wire.h"
#include "tests/lib/fixtures/fixtures.h"

#include <assert.h>
#include <signal.h>
#include <string.h>

#define DISK_BYTES (32 * KIB)

static const char settings[] =
    "[daemon]\nname = " WIRE_TARGET_NAME "\nstate = state.db\ncontrol = control.sock\n"
    "[lun 1]\ndevice = 1.img\nnaa = 60000000000000000000000000000001\n"
    "[lun 2]\ndevice = 2.img\nnaa = 60000000000000000000000000000002\n"
    "block_size = 4096\ndraft_reservations = yes\n"
    "[lun 3]\ndevice = 3.img\nnaa = 60000000000000000000000000000003\nread_only = yes\n";

static struct services services;
static const char *read_only_path;
static struct problem problem;

static void must(bool worked)
{
    if (!worked)
        fixture_fail("cannot set up the daemon's parts: %s", problem.text);
}

static void set_flag(void *flag)
{
    *(bool *)flag = true;
}

static void on_identified(void *flag, const struct problem *failure)
{
    must(!failure);
    set_flag(flag);
}

static void open_lasting_parts(void)
{
    struct view text = { (const uint8_t *)settings, strlen(settings) };
    bool identified = false;

    signal(SIGPIPE, SIG_IGN);
    for (unsigned lun = 1; lun <= 3; lun++)
        pattern_create(scratch_path("%u.img", lun), DISK_BYTES, lun);
    read_only_path = scratch_path("3.img");
    services.loop = loop_new();
    must(
        !config_parse(text, scratch_path("conf"), CONFIG_SKIP_SECRETS, &services.config, &problem));
    must(!state_open(services.loop, services.config->state_path, &services.state, &problem));
    must(!state_identify(services.state, services.config, on_identified, &identified));
    must(loop_run_until(services.loop, &identified));
    must(!history_open(services.loop, services.state, &services.history, &problem));
    services.config->target_port_count = 0;
    services.buffers = buffer_pool_new(services.loop, BUFFER_MIN_BUDGET);
    services.engine = engine_new(services.loop, services.buffers);
    services.resolver = resolver_new(services.loop, services.config->fabric,
                                     &(struct resolver_settings){ .sysfs = scratch_dir() });
}

struct services *site_open(void)
{
    bool settled = false;

    if (!services.loop)
        open_lasting_parts();
    services.tokens = tokens_new(&services);
    services.server = server_new(&services);
    must(!server_configure(services.server, &problem));
    server_await_units(services.server, set_flag, &settled);
    must(loop_run_until(services.loop, &settled));
    return &services;
}

void site_close(void)
{
    bool closed = false;

    server_close(services.server, set_flag, &closed);
    loop_run_until(services.loop, &closed);
    assert(closed && buffer_pool_in_use(services.buffers) == 0);
    tokens_free(services.tokens);

    static uint8_t before[DISK_BYTES], now[DISK_BYTES];
    static bool filled;
    if (!filled)
        pattern_fill(before, DISK_BYTES, 3, 0);
    filled = true;
    image_read(read_only_path, 0, now, DISK_BYTES);
    assert(memcmp(before, now, DISK_BYTES) == 0);
}
