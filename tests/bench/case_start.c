/* The daemon's share of a takeover: from its launch until every LUN is ready and a host has logged
 * in and written. The state is on the disk, as a killed daemon left it. */
#include "tests/bench/cases.h"
#include "tests/bench/race.h"
#include "tests/lib/host/host.h"

#include <string.h>

#define LUNS 256
#define LUNS_PER_ARRAY 128
#define WRITE_BYTES (4 * KIB)
#define TARGET_S 1.0

static void kill_daemon(struct runner *runner)
{
    xcopyd_kill(runner->context);
    pattern_write(runner->path, 0, runner->len_bytes, SEED_STALE);
}

static void start_and_write(struct runner *runner)
{
    struct xcopyd *xcopyd = runner->context;
    uint8_t data[WRITE_BYTES];

    xcopyd_restart(xcopyd);
    struct initiator *host = host_connect(xcopyd->port, xcopyd->name, NULL);
    pattern_fill(data, sizeof(data), SEED_DATA, 0);
    initiator_clear_attentions(host, 1);
    RUN(host, 1, WRITE_16(0, WRITE_BYTES / BLOCK), OUT(data, sizeof(data)));
    initiator_logout(host);
    if (strstr(xcopyd_log(xcopyd), "warning"))
        fixture_fail("the start was not clean:\n%s", xcopyd_log(xcopyd));
}

static struct runner export_luns(const char *name, bool remote)
{
    const char *text = "[daemon]\nfailover = yes\n", *first_path = NULL;
    struct tgt *array = NULL;

    for (unsigned i = 0; i < LUNS; i++) {
        struct tgt_lun disk = { .path = scratch_path("%u.img", i) };

        if (remote && i % LUNS_PER_ARRAY == 0) {
            array = tgt_start(NULL);
            text = scratch_text("%s[array a%u]\nportal = %s\n", text, i, array->portal);
        }
        if (remote)
            disk = tgt_add_disk(array, (struct tgt_disk){ .size_bytes = MIB });
        else
            pattern_create(disk.path, MIB, 0);
        text =
            scratch_text("%s[lun %u]\ndevice = %s\n", text, i + 1, remote ? disk.url : disk.path);
        first_path = first_path ? first_path : disk.path;
    }
    return (struct runner){ .name = name,
                            .run = start_and_write,
                            .prepare = kill_daemon,
                            .context = xcopyd_start("%s", text),
                            .path = first_path,
                            .len_bytes = WRITE_BYTES };
}

void bench_start(void)
{
    struct race race = { 0 };

    use_disk_folder();
    race_add(&race, export_luns("256 LUNs on two tgt arrays", true));
    race_add(&race, export_luns("256 LUNs on files", false));
    race_run(&race);
    for (size_t i = 0; i < race.count; i++) {
        report_at_most(scratch_text("start with %s", race.runners[i].name),
                       median(race.runners[i].seconds), "s", TARGET_S);
        xcopyd_stop(race.runners[i].context);
    }
}
