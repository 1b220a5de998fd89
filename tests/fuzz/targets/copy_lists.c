/* EXTENDED COPY lists, parsed and then run on fake disks and tapes. The first byte picks the form
 * of the list, and the second seeds the fakes. Byte 4 of a descriptor picks its device. */
#include "tests/fuzz/lib/fuzz.h"
#include "tests/lib/fakes/engine_rig.h"

#include <string.h>

#define DISK_BYTES (64 * KIB)
#define MAX_REQUESTS 100

enum {
    DISK_512,
    DISK_4096,
    TAPE_ENDLESS,
    TAPE_SHORT,
    DEVICES
};

static uint8_t disks[2][DISK_BYTES], before[DISK_BYTES], tape[16 * MIB];
static struct fake_device fakes[DEVICES];
static struct copy_watch watch;
static bool written[DEVICES];

/* A list can ask for far more than the fakes hold, or than is worth the time. */
static void keep_within_bounds(struct fake_world *world, struct io *io)
{
    if (io->op == IO_COMMAND && io->command.cdb[0] == OP_WRITE_FILEMARKS)
        put_be(io->command.cdb + 2, 3, min_u64(get_be24(io->command.cdb + 2), 4));
    fakes[TAPE_ENDLESS].tape.at_bytes = fakes[TAPE_SHORT].tape.at_bytes = 0;
    if (world->started == MAX_REQUESTS)
        copy_cancel(watch.copy);
}

static void make_devices(struct fake_world *world, bool copies)
{
    static const uint32_t objects[] = { 512, 512, FAKE_FILEMARK, 1000, FAKE_FILEMARK };

    fill_randomly(&world->dice, before, DISK_BYTES);
    for (size_t i = DISK_512; i <= DISK_4096; i++) {
        memcpy(disks[i], before, DISK_BYTES);
        fake_disk_init(&fakes[i], world, i ? "b" : "a", disks[i], DISK_BYTES, i ? 4096 : 512);
        fakes[i].copies = copies;
    }
    fake_tape_init(&fakes[TAPE_ENDLESS], world, "c", tape, sizeof(tape));
    fake_tape_init(&fakes[TAPE_SHORT], world, "d", tape, sizeof(tape));
    fakes[TAPE_ENDLESS].tape.endless = true;
    memcpy(fakes[TAPE_SHORT].tape.objects, objects, sizeof(objects));
    fakes[TAPE_SHORT].tape.count = COUNT_OF(objects);
    fakes[TAPE_SHORT].tape.warning_at = 8;
    for (size_t i = 0; i < DEVICES; i++)
        fake_device_open(&fakes[i]);
}

static void bind_devices(struct xcopy_list *list)
{
    memset(written, 0, sizeof(written));
    for (size_t i = 0; i < list->cscd_count; i++) {
        struct cscd *cscd = &list->cscds[i];
        size_t pick = cscd->descriptor.len ? cscd->descriptor.data[4] % DEVICES : DISK_512;

        if (cscd->used && !cscd->null) {
            cscd->device = &fakes[pick].device;
            written[pick] |= cscd->written;
        }
    }
}

static void run(struct engine_rig *rig, struct xcopy_list *list)
{
    struct list_run *run = list_run_new(list);
    struct copy_options options = copy_watch_options(&watch, rig);
    uint8_t sense[SENSE_MAX];
    bool dropped;

    watch.copy = copy_start_plan(rig->engine, list_run_plan(run), &options);
    bool ended = loop_run_until(rig->world.loop, &watch.ended);
    assert(ended && watch.in_flight_at_end == 0);
    assert((watch.result.ending == COPY_DONE) == scsi_is_good(&watch.result.scsi_result));
    scsi_encode_sense(&watch.result.scsi_result, false, sense);
    assert(fuzz_copy(list_run_held_data(run, &dropped)).len <= XCOPY_MAX_HELD_BYTES);
    list_run_free(run);
}

void fuzz_one(struct view input)
{
    uint8_t form = fuzz_byte(&input), seed = fuzz_byte(&input);
    struct xcopy_list list;
    struct engine_rig rig;
    struct errmsg errmsg;

    if (xcopy_list_parse(input, form & 1, form & 2, &list).status != STATUS_GOOD) {
        xcopy_list_done(&list);
        return;
    }
    engine_rig_init(&rig, seed);
    rig.world.jitter_ms = 3;
    rig.world.starting = keep_within_bounds;
    rig.world.failing_request = form >> 4;
    rig.world.fault = FAULT_STATUS;
    make_devices(&rig.world, form & 4);
    bind_devices(&list);
    if (xcopy_list_check_devices(&list, &errmsg).status == STATUS_GOOD)
        run(&rig, &list);
    xcopy_list_done(&list);

    /* The host's rights are checked against these marks. */
    for (size_t i = DISK_512; i <= DISK_4096; i++)
        assert(written[i] || memcmp(disks[i], before, DISK_BYTES) == 0);
    for (size_t i = 0; i < DEVICES; i++)
        fake_device_close(&fakes[i]);
    engine_rig_done(&rig);
}
