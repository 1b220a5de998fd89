#include "tests/unit/moves/machine.h"

#include "daemon/luns/move.h"
#include "tests/lib/fixtures/fixtures.h"

#include <stdlib.h>

struct machine machine;

static struct config *config;

static void ignore_event(void *context, enum lun_event event)
{
    (void)context;
    assert_true(event != LUN_PROVISIONING_CHANGED && event != LUN_PROTECTION_CHANGED);
    assert_int_equal(device_bytes(machine.lun->lasting) % LUN_BYTES, 0);
}

static void ignore_message(enum log_level level, const struct call_site *site, const char *message)
{
    (void)level;
    (void)site;
    (void)message;
}

void machine_init(uint64_t seed)
{
    struct errmsg errmsg;

    machine = (struct machine){
        .disks = { { "/first", LUN_BLOCK_BYTES, .bad_sector = -1 },
                   { "/second", LUN_BLOCK_BYTES, .bad_sector = -1 } },
    };
    engine_rig_init(&machine.rig, seed);
    machine.rig.world.jitter_ms = 3;
    if (!getenv("XCOPYD_SEED"))
        log_set_sink(ignore_message);
    if (!config &&
        config_load(scratch_file("conf", "[lun 0]\ndevice = /first\n"), &config, &errmsg))
        fixture_fail("%s", errmsg.text);
    machine.services = (struct services){ .loop = machine.rig.world.loop,
                                          .engine = machine.rig.engine,
                                          .config = config };
}

static bool is_unfinished(void *context, int64_t job)
{
    (void)context;
    (void)job;
    return true;
}

void machine_boot(void)
{
    struct lun_record record = record_copy(&machine.record);
    struct lun_table *table = machine.services.luns = lun_table_new(&machine.services);

    machine.is_off = false;
    machine.lun = lun_new(&machine.services, config, &config->luns[0], &record);
    table->prepared = &machine.lun;
    table->prepared_count = 1;
    if (machine.booting)
        machine.booting();
    assert_int_equal(moves_restore(table, is_unfinished, NULL), 0);
    table->prepared = NULL;
    table->prepared_count = 0;
    lun_listen(machine.lun, ignore_event, NULL);
    lun_configure(machine.lun, &table->in_use, config, &config->luns[0]);
}

void machine_crash(bool loses_power)
{
    machine.is_off = true;
    disks_crash(loses_power);
    database_crash();
    lun_close(machine.lun);
    if (machine.crashing)
        machine.crashing();
    while (loop_step(machine.services.loop))
        continue;
    assert_true(LIST_EMPTY(&machine.services.luns->moves));
    lun_unref(machine.lun);
    lun_table_free(machine.services.luns);
}

void machine_done(void)
{
    machine_crash(false);
    lun_record_done(&machine.record);
    engine_rig_done(&machine.rig);
}

uint64_t machine_now_ms(void)
{
    return engine_rig_now_ms(&machine.rig);
}

static void wake_up(struct timer *timer)
{
    (void)timer;
}

void machine_run_for(uint64_t ms)
{
    struct timer alarm = { 0 };

    timer_start(machine.services.loop, &alarm, ms, wake_up);
    while (timer_armed(&alarm))
        loop_step(machine.services.loop);
}

struct simulated_disk *machine_truth(void)
{
    return &machine.disks[machine.record.moved_to != NULL];
}

struct simulated_disk *machine_other_disk(void)
{
    return &machine.disks[machine.record.moved_to == NULL];
}
