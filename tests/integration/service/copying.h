/* A daemon that exports disks of one array, and a host that copies between them. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"

#include <signal.h>
#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (4 * MIB)
#define COPY_BYTES (2 * MIB)
#define SOURCE_SEED 1
#define PREFILL_SEED 2

struct env {
    struct tgt *array;
    struct tgt_lun spare, source, destination;
    const char *luns; /* the sections of LUN 2, the source, and LUN 3, the destination */
    struct xcopyd *xcopyd;
};

static inline struct env fuzz_daemon_new(void)
{
    struct env env = { .array = tgt_start(NULL) };

    env.spare = tgt_add_disk(env.array, (struct tgt_disk){ .size_bytes = MIB });
    env.source =
        tgt_add_disk(env.array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    env.destination = tgt_add_disk(
        env.array, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = PREFILL_SEED });
    env.luns = scratch_text("[lun 2]\ndevice = %s\n[lun 3]\ndevice = %s\n", env.source.url,
                            env.destination.url);
    return env;
}

static inline struct initiator *log_in(const struct xcopyd *xcopyd)
{
    return initiator_login(
        &(struct initiator_options){ .port = xcopyd->port, .target = xcopyd->name });
}

static inline struct initiator_result test_unit(struct initiator *host, uint16_t lun)
{
    return initiator_run(host, &(struct initiator_command){ .lun = lun });
}

static inline void describe_lun(struct initiator *host, uint16_t lun, uint8_t descriptor[32])
{
    uint8_t page[255];
    struct initiator_command inquiry = {
        .lun = lun, .cdb = { 0x12, 0x01, 0x83, 0, 255 }, .in = page, .in_len = sizeof(page)
    };

    assert_scsi_good(initiator_clear_attentions(host, lun));
    assert_scsi_good(initiator_run(host, &inquiry));
    descriptor[0] = 0xe4;
    memcpy(descriptor + 4, page + 4, 20);
    initiator_put(descriptor + 29, 3, 512);
}

static inline bool copy_is_running(struct xcopyd *xcopyd)
{
    return strstr(XCOPYCTL_OK(xcopyd, "metrics"), "\nxcopyd_copy_commands_running 1") != NULL;
}

/* Freezes the array, and sends LUN 2 an EXTENDED COPY to LUN 3, which therefore keeps running. */
static inline uint32_t start_stalled_copy(struct env *env, struct initiator *host)
{
    uint8_t list[108] = { [1] = 0x18, [3] = 64, [11] = 28, [80] = 0x02, [83] = 24, [87] = 1 };
    struct initiator_command xcopy = {
        .lun = 2, .cdb = { 0x83, [13] = sizeof(list) }, .out = list, .out_len = sizeof(list)
    };

    describe_lun(host, 2, list + 16);
    describe_lun(host, 3, list + 48);
    initiator_put(list + 90, 2, COPY_BYTES / 512);
    tgt_freeze(env->array);

    uint32_t tag = initiator_send(host, &xcopy);

    WAIT_UNTIL(copy_is_running(env->xcopyd));
    return tag;
}
