/* Random transfers on fake disks, with one mishap each, against memmove and a plain XOR. */
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/copyengine/mishap.h"

#include <stdlib.h>
#include <string.h>

#define MEDIA 3 /* the last is the caller's memory */
#define DISKS 4 /* two paths to each of the others */
#define MAX_TRANSFERS 6
#define MAX_SOURCES 12
#define LARGE_BYTES (6 * MIB)

struct medium_offset {
    size_t medium;
    uint64_t at;
};

struct scene {
    struct engine_rig rig;
    struct dice *dice;
    uint64_t size;
    struct fake_device disks[DISKS];
    size_t count;
    struct transfer transfers[MAX_TRANSFERS];
    struct location sources[MAX_TRANSFERS][MAX_SOURCES];
    struct medium_offset from[MAX_TRANSFERS][MAX_SOURCES], to[MAX_TRANSFERS];
};

static uint8_t real[MEDIA][LARGE_BYTES], model[MEDIA][LARGE_BYTES], sum[LARGE_BYTES];
static uint64_t endings[COPY_NO_MEMORY + 1], methods[METHOD_COUNT];

static void fill_media(struct scene *scene)
{
    for (size_t m = 0; m < MEDIA; m++) {
        fill_randomly(scene->dice, real[m], scene->size);
        for (uint64_t holes = dice_up_to(scene->dice, 4); holes > 0; holes--) {
            uint64_t at = dice_up_to(scene->dice, scene->size);
            memset(real[m] + at, 0, dice_up_to(scene->dice, (scene->size - at) / 2));
        }
        memcpy(model[m], real[m], scene->size);
    }
}

/* The second path to a medium shares either its name or just its designator. */
static void make_disk(struct scene *scene, size_t index)
{
    struct dice *dice = scene->dice;
    struct fake_device *fake = &scene->disks[index];
    struct device_info *info = &fake->device.info;
    char name[] = { (char)('a' + (dice_one_in(dice, 2) ? index : index % 2)), '\0' };
    fake_disk_init(fake, &scene->rig.world, name, real[index % 2], scene->size,
                   (uint32_t)DICE_PICK(dice, 512, 512, 4096));
    info->identity.designators[info->identity.designator_count++] =
        designator_naa((uint8_t[8]){ 0x30, index % 2 }, 8);
    info->max_transfer_blocks = (uint32_t)DICE_PICK(dice, 37, 256, UINT32_MAX);
    info->round_trip_us = (uint32_t)DICE_PICK(dice, 50, 5000);
    info->thin = info->holes_read_zero = !dice_one_in(dice, 4);
    info->max_zero_blocks = (uint32_t)DICE_PICK(dice, 0, 300, UINT32_MAX);
    info->can_xor_write = dice_one_in(dice, 2);
    fake->copies = dice_one_in(dice, 2);
    fake->declines_copy = dice_one_in(dice, 6);
    fake->declines_zero = dice_one_in(dice, 6);
    fake->declines_xor = dice_one_in(dice, 6);
    fake_device_open(fake);
}

static struct location pick_location(struct scene *scene, uint64_t len, uint64_t unit,
                                     struct medium_offset *out)
{
    size_t index = dice_one_in(scene->dice, 8) ? DISKS : dice_up_to(scene->dice, DISKS - 1);
    out->medium = index == DISKS ? MEDIA - 1 : index % 2;
    out->at = round_down(dice_up_to(scene->dice, scene->size - len), unit);
    if (index == DISKS)
        return (struct location){ .memory = real[out->medium], .at_bytes = out->at };
    return (struct location){ .device = &scene->disks[index].device, .at_bytes = out->at };
}

static void make_transfer(struct scene *scene, size_t index)
{
    struct dice *dice = scene->dice;
    struct transfer *transfer = &scene->transfers[index];
    uint64_t unit = DICE_PICK(dice, 1, 512, 4096, 4096);
    transfer->source_count = DICE_PICK(dice, 0, 1, 1, 1, 1, 1, 1, 1, 1, 2, 3, MAX_SOURCES);
    transfer->mode = dice_one_in(dice, 8) ? TRANSFER_XOR_INTO : TRANSFER_WRITE;
    bool plain = transfer->source_count < 2 && transfer->mode == TRANSFER_WRITE;
    uint64_t longest = plain ? scene->size : 200 * KIB / max_u64(transfer->source_count / 2, 1);
    uint64_t len =
        dice_one_in(dice, 4) ? dice_up_to(dice, 9000) : longest - dice_up_to(dice, longest / 2);
    transfer->len_bytes = len = round_down(len, unit);
    transfer->destination = pick_location(scene, len, unit, &scene->to[index]);
    transfer->sources = scene->sources[index];
    for (size_t i = 0; i < transfer->source_count; i++)
        scene->sources[index][i] = pick_location(scene, len, unit, &scene->from[index][i]);
}

__attribute__((no_sanitize("address", "undefined"))) static void
xor_bytes(uint8_t *to, const uint8_t *from, size_t len)
{
    for (size_t i = 0; i < len; i++)
        to[i] ^= from[i];
}

static void model_transfer(const struct scene *scene, size_t index, uint64_t len)
{
    const struct transfer *transfer = &scene->transfers[index];
    memset(sum, 0, len);
    for (size_t i = 0; i < transfer->source_count; i++) {
        const uint8_t *source = model[scene->from[index][i].medium] + scene->from[index][i].at;
        if (i == 0)
            memcpy(sum, source, len);
        else
            xor_bytes(sum, source, len);
    }
    uint8_t *destination = model[scene->to[index].medium] + scene->to[index].at;
    if (transfer->mode == TRANSFER_XOR_INTO)
        xor_bytes(destination, sum, len);
    else
        memcpy(destination, sum, len);
}

static void accept_any(struct medium_offset start, uint64_t from, uint64_t to)
{
    memcpy(model[start.medium] + start.at + from, real[start.medium] + start.at + from, to - from);
}

/* Beyond the progress, a failed copy may have written any part of its destinations. But a later
 * transfer must have spared the first byte that the failed one had yet to read. */
static void accept_unfinished_writes(const struct scene *scene,
                                     const struct copy_progress *progress)
{
    size_t failed = progress->segment;
    if (failed == scene->count)
        return;
    const struct transfer *transfer = &scene->transfers[failed];
    accept_any(scene->to[failed], progress->segment_bytes, transfer->len_bytes);
    bool has_unread = transfer->source_count > 0 && progress->segment_bytes > 0 &&
                      progress->segment_bytes < transfer->len_bytes;
    struct medium_offset unread = scene->from[failed][0];
    if (has_unread && unread.medium != MEDIA - 1 && scene->to[failed].medium != unread.medium) {
        unread.at += progress->segment_bytes;
        assert_int_equal(real[unread.medium][unread.at], model[unread.medium][unread.at]);
    }
    for (size_t later = failed + 1; later < scene->count; later++)
        accept_any(scene->to[later], 0, scene->transfers[later].len_bytes);
}

static void check_against_model(const struct scene *scene, const struct copy_result *result)
{
    const struct copy_progress *progress = &result->progress;
    assert_int_not_equal(result->ending, COPY_REFUSED);
    assert_true(result->ending != COPY_DONE || progress->segment == scene->count);
    uint64_t bytes_done = progress->segment_bytes;
    for (size_t i = 0; i < progress->segment; i++) {
        model_transfer(scene, i, scene->transfers[i].len_bytes);
        bytes_done += scene->transfers[i].len_bytes;
    }
    assert_int_equal(progress->bytes_done, bytes_done);
    if (progress->segment < scene->count)
        model_transfer(scene, progress->segment, progress->segment_bytes);
    if (result->ending != COPY_WOUND_DOWN)
        accept_unfinished_writes(scene, progress);
    for (size_t m = 0; m < MEDIA; m++)
        assert_true(memcmp(real[m], model[m], scene->size) == 0);
}

static void simulate(uint64_t seed)
{
    static struct scene scene;
    memset(&scene, 0, sizeof(scene));
    engine_rig_init(&scene.rig, seed);
    struct dice *dice = scene.dice = &scene.rig.world.dice;
    scene.rig.world.jitter_ms = (unsigned)DICE_PICK(dice, 0, 3, 400);
    scene.size = dice_one_in(dice, 12) ? LARGE_BYTES : 384 * KIB;
    fill_media(&scene);
    for (size_t i = 0; i < DISKS; i++)
        make_disk(&scene, i);
    scene.count = 1 + dice_up_to(dice, MAX_TRANSFERS - 1);
    for (size_t i = 0; i < scene.count; i++)
        make_transfer(&scene, i);

    struct copy_watch watch;
    struct copy_options options = copy_watch_options(&watch, &scene.rig);
    options.fua = dice_one_in(dice, 4);
    /* A rate limit makes the chunks small, so that small disks still need many. */
    options.rate_bytes = scene.size < LARGE_BYTES ? 1000 * KIB : 0;
    watch.copy = copy_start(scene.rig.engine, scene.transfers, scene.count, &options);
    mishap_run((enum mishap)dice_up_to(dice, MISHAP_KINDS - 1), &watch);
    check_against_model(&scene, &watch.result);

    endings[watch.result.ending]++;
    for (size_t i = 0; i < METHOD_COUNT; i++)
        methods[i] += watch.result.progress.bytes_by_method[i] > 0;
    for (size_t i = 0; i < DISKS; i++)
        fake_device_close(&scene.disks[i]);
    engine_rig_done(&scene.rig);
}

static void transfers_match_the_model_whatever_goes_wrong(void **state)
{
    (void)state;
    for_each_seed(4000, simulate);
    if (getenv("XCOPYD_SEED"))
        return;
    /* The dice must have reached every ending and every method. */
    for (size_t i = 0; i < COUNT_OF(endings); i++)
        assert_true(endings[i] > 50 || i == COPY_MISMATCH || i == COPY_REFUSED);
    for (size_t i = 0; i < METHOD_COUNT; i++)
        assert_true(methods[i] > 50);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(transfers_match_the_model_whatever_goes_wrong),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
