/* The main job, start to finish: a host has xcopyd copy a disk from one array to another. Then
 * a LUN moves between the two while a host writes to it. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/statvfs.h>

#include "tests/bench/load.h"
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/proxy/proxy.h"
#include "transports/support/text.h"

enum {
    SEED_DATA = 1,
    SEED_STALE = 2
};

#define DISK_BYTES (512 * MIB)

/* In memory if there is room, so that the copy is timed rather than this machine's disk. */
static void choose_folder(void)
{
    struct statvfs room;

    if (statvfs("/dev/shm", &room) == 0 && room.f_bavail * room.f_frsize > 3 * DISK_BYTES)
        setenv("TMPDIR", "/dev/shm", 0);
}

static struct tgt_lun add_disk(struct tgt *array, const char *role, uint32_t seed)
{
    struct tgt_lun disk =
        tgt_add_disk(array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = seed });

    printf("   %-13s%s\n", role, disk.url);
    return disk;
}

static void step_under_load(struct load *load, const struct xcopyd *xcopyd, const char *shown,
                            const char *const arguments[])
{
    double began_s = now_s();

    printf("   $ xcopyctl %s\n", shown);
    load_during(load, xcopyctl_argv(xcopyd, arguments));
    printf("     %.2f s, with %zu writes meanwhile, of which the slowest took %.1f ms\n",
           now_s() - began_s, load_requests(load), 1000 * load_seconds(load, 1));
}

static void show_move(struct tgt_lun old, struct tgt_lun new)
{
    printf("\n4. Now xcopyd exports the source as LUN 1, and moves it while a host writes to it\n");
    pattern_write(new.path, 0, DISK_BYTES, SEED_STALE);
    struct xcopyd *xcopyd =
        xcopyd_start("[array lab]\nnetwork = 127.0.0.1/32\n[lun 1]\ndevice = %s\n", old.url);
    struct load load = { .host = host_open(xcopyd_url(xcopyd, 1)),
                         .len_bytes = DISK_BYTES,
                         .depth = 1,
                         .model = new_pattern(DISK_BYTES, SEED_DATA) };

    step_under_load(&load, xcopyd, "move lun:1 DESTINATION", ARGV("move", "lun:1", new.url));
    step_under_load(&load, xcopyd, "cutover 1", ARGV("cutover", "1"));
    step_under_load(&load, xcopyd, "commit 1", ARGV("commit", "1"));
    for (uint64_t at = 0; at < DISK_BYTES; at += MIB) {
        static uint8_t found[MIB];

        image_read(new.path, at, found, MIB);
        if (memcmp(found, load.model + at, MIB) != 0)
            fixture_fail("the new disk lacks a write near byte %ju", (uintmax_t)at);
    }
    printf("\nThe host kept its session and saw no error, and the new disk has every write.\n");
    host_close(load.host);
    load_done(&load);
    xcopyd_stop(xcopyd);
}

int main(void)
{
    setvbuf(stdout, NULL, _IOLBF, 0);
    choose_folder();

    printf("1. Two iSCSI arrays (tgt), which cannot copy by themselves, each with a disk of %s\n",
           text_size(DISK_BYTES).text);
    struct tgt *alpha = tgt_start(NULL);
    struct tgt *beta = tgt_start(NULL);
    struct tgt_lun source = add_disk(alpha, "source", SEED_DATA);
    struct tgt_lun destination = add_disk(beta, "destination", SEED_STALE);

    printf("2. xcopyd, behind a relay that counts every byte on the host's link\n");
    struct xcopyd *xcopyd = xcopyd_start("[array alpha]\nportal = %s\n[array beta]\nportal = %s\n",
                                         alpha->portal, beta->portal);
    struct proxy *link = proxy_start(xcopyd->portal, 0);
    const char *via = scratch_text("iscsi://%s/%s/0", proxy_portal(link), xcopyd->name);
    printf("   %-13s%s\n", "copy manager", via);

    printf("3. The host names both disks with CHANGE ALIASES, and sends EXTENDED COPY\n"
           "   $ xcopyctl copy --via COPY_MANAGER SOURCE DESTINATION\n");
    double began_s = now_s();
    XCOPYCTL_OK(NULL, "copy", "--via", via, source.url, destination.url);
    double seconds = now_s() - began_s;
    struct proxy_counts counts = proxy_counts(link);

    assert_image_pattern(destination.path, 0, DISK_BYTES, SEED_DATA, 0);
    printf("\nCopied %s in %.2f s (%s/s), and verified every byte in the destination's file.\n"
           "The host's link carried %s.\n",
           text_size(DISK_BYTES).text, seconds, text_size((uint64_t)(DISK_BYTES / seconds)).text,
           text_size(counts.bytes_to_server + counts.bytes_to_client).text);
    xcopyd_stop(xcopyd);
    proxy_stop(link);
    show_move(source, destination);
    return EXIT_SUCCESS;
}
