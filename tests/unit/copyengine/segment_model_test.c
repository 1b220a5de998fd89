/* Random segment lists against a plain model: two byte queues, and the CAT and PAD table. */
#include "tests/lib/fixtures/fixtures.h"
#include "tests/unit/copyengine/mishap.h"

#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (256 * KIB)
#define STREAM_BYTES (2 * MIB)
#define INLINE_BYTES 600
#define MAX_SEGMENTS 10

/* The descriptors' IDs. The first and third are one medium. */
enum {
    DISK_512,
    DISK_4096,
    DISK_512_AS_4096,
    TAPE_IN,
    TAPE_OUT,
    DEVICES,
    NOTHING
};

struct bytes {
    uint8_t data[STREAM_BYTES];
    size_t len;
};

/* One segment, in the model's terms. */
struct intent {
    uint8_t code;
    bool cat, dc, holds;
    size_t from, to;
    uint64_t from_at, to_at, from_unit, to_unit, count_bytes;
    const uint8_t *literal;
};

static struct {
    uint8_t disks[2][DISK_BYTES], tape_in[STREAM_BYTES], tape_out[STREAM_BYTES];
    struct fake_device devices[DEVICES];
} real;

static struct {
    uint8_t disks[2][DISK_BYTES];
    size_t tape_in_at, objects, written_bytes;
    uint32_t object_lens[FAKE_TAPE_OBJECTS];
    struct bytes source, destination, held, tape_out;
} model;

static struct {
    struct dice *dice;
    bool pad[NOTHING + 1];
    uint32_t block_len[DEVICES];
    uint8_t bytes[4096], inline_data[INLINE_BYTES];
    size_t len, count;
    struct intent intents[MAX_SEGMENTS];
} list;

static uint64_t refusals, completions;

static void push(struct bytes *queue, const uint8_t *data, size_t len)
{
    assert_true(len <= STREAM_BYTES - queue->len);
    if (data)
        memcpy(queue->data + queue->len, data, len);
    else
        memset(queue->data + queue->len, 0, len);
    queue->len += len;
}

static void pop(struct bytes *queue, size_t len)
{
    queue->len -= len;
    memmove(queue->data, queue->data + len, queue->len);
}

static void model_read(const struct intent *intent, size_t wanted)
{
    size_t lacking = wanted - min_u64(wanted, model.source.len);
    size_t len = round_up(lacking, intent->from_unit);
    if (intent->from == TAPE_IN) {
        push(&model.source, real.tape_in + model.tape_in_at, len);
        model.tape_in_at += len;
    } else {
        push(&model.source, model.disks[intent->from % 2] + intent->from_at, len);
    }
}

static void model_write(const struct intent *intent, size_t len)
{
    if (intent->to == TAPE_OUT) {
        push(&model.tape_out, model.destination.data, len);
        for (size_t i = 0; i < len / intent->to_unit; i++)
            model.object_lens[model.objects++] = (uint32_t)intent->to_unit;
    } else {
        memcpy(model.disks[intent->to % 2] + intent->to_at, model.destination.data, len);
    }
    model.written_bytes += len;
    pop(&model.destination, len);
}

static void model_process(const struct intent *intent, size_t len)
{
    if (intent->literal) {
        push(&model.destination, intent->literal, len);
        return;
    }
    model_read(intent, len);
    if (intent->holds)
        push(&model.held, model.source.data, len);
    if (intent->to != NOTHING)
        push(&model.destination, model.source.data, len);
    pop(&model.source, len);
}

/* Returns false for an inexact segment, having written nothing. */
static bool model_segment(const struct intent *intent)
{
    if (intent->code == 0x10) {
        model.object_lens[model.objects++] = FAKE_FILEMARK;
        return true;
    }
    bool fixes_written = intent->code == 0x01 || intent->code == 0x09 || intent->dc;
    size_t count = intent->count_bytes;
    model_process(intent, fixes_written ? count - min_u64(count, model.destination.len) : count);
    fixes_written |= intent->code == 0x0a;
    size_t written = fixes_written ? count : round_down(model.destination.len, intent->to_unit);
    if (intent->to == NOTHING)
        written = 0;
    size_t left = model.destination.len - written;
    bool source_pad = list.pad[intent->from], destination_pad = list.pad[intent->to];
    if (!intent->cat && !source_pad && !destination_pad && left + model.source.len > 0)
        return false;
    if (!intent->cat && destination_pad && left > 0) {
        if (fixes_written)
            return false;
        push(&model.destination, NULL, intent->to_unit - left);
        written += intent->to_unit;
    }
    if (written > 0)
        model_write(intent, written);
    if (!intent->cat)
        model.destination.len = 0;
    if (!intent->cat && source_pad)
        model.source.len = 0;
    return true;
}

/* Near the start half of the time, so that ranges overlap often. */
static void pick_disk(size_t *id, uint64_t *at, uint64_t *unit, uint8_t *lba, uint8_t *offset)
{
    *id = dice_up_to(list.dice, DISK_512_AS_4096);
    uint64_t block_len = list.block_len[*id];
    *at = round_down(dice_up_to(list.dice, DICE_PICK(list.dice, 12 * KIB, 90 * KIB)), block_len);
    put_be(lba, 8, *at / block_len);
    *unit = offset ? 1 : block_len;
    if (offset) {
        put_be(offset, 2, dice_up_to(list.dice, block_len - 1));
        *at += get_be16(offset);
    }
}

static void pick_tape(size_t tape, size_t *id, uint64_t *unit, uint8_t *transfer_len)
{
    uint64_t len = list.block_len[tape] ? DICE_PICK(list.dice, 1, 3, 8)
                                        : DICE_PICK(list.dice, 512, 1000, 2039, 4096, 4093, 10240);
    put_be(transfer_len, 3, len);
    *id = tape;
    *unit = len * max_u64(list.block_len[tape], 1);
}

static uint64_t pick_count(uint8_t *field, size_t width, uint64_t unit)
{
    uint64_t bytes = dice_up_to(list.dice, DICE_PICK(list.dice, 700, 9000, 130 * KIB));
    uint64_t count = round_down(bytes, DICE_PICK(list.dice, 1, 4096)) / unit;
    put_be(field, width, count);
    return count * unit;
}

static size_t fill_literal(struct intent *in, uint8_t *d)
{
    pick_tape(TAPE_OUT, &in->to, &in->to_unit, d + 9);
    if (in->code == 0x04) {
        uint64_t offset = 4 * dice_up_to(list.dice, 20);
        in->count_bytes = dice_up_to(list.dice, INLINE_BYTES - offset);
        in->literal = list.inline_data + offset;
        put_be(d + 12, 4, offset);
        put_be(d + 16, 4, in->count_bytes);
        return 20;
    }
    in->count_bytes = dice_up_to(list.dice, 99);
    in->literal = d + 16;
    put_be(d + 12, 2, in->count_bytes);
    fill_randomly(list.dice, d + 16, round_up(in->count_bytes, 4));
    return 16 + round_up(in->count_bytes, 4);
}

/* Returns the descriptor's length. */
static size_t fill_segment(struct intent *in, uint8_t *d)
{
    bool offsets = in->code == 0x08 || in->code == 0x09 || in->code == 0x0a;
    switch (in->code) {
    case 0x00:
    case 0x08:
        pick_disk(&in->from, &in->from_at, &in->from_unit, d + 16, offsets ? d + 26 : NULL);
        pick_tape(TAPE_OUT, &in->to, &in->to_unit, d + 9);
        in->count_bytes = offsets ? pick_count(d + 12, 4, 1) : pick_count(d + 14, 2, in->from_unit);
        return offsets ? 28 : 24;
    case 0x01:
    case 0x09:
        pick_tape(TAPE_IN, &in->from, &in->from_unit, d + 9);
        pick_disk(&in->to, &in->to_at, &in->to_unit, d + 16, offsets ? d + 26 : NULL);
        in->count_bytes = offsets ? pick_count(d + 12, 4, 1) : pick_count(d + 14, 2, in->to_unit);
        return offsets ? 28 : 24;
    case 0x02:
    case 0x0a:
        pick_disk(&in->from, &in->from_at, &in->from_unit, d + 12, offsets ? d + 28 : NULL);
        pick_disk(&in->to, &in->to_at, &in->to_unit, d + 20, offsets ? d + 30 : NULL);
        in->dc = !offsets && dice_one_in(list.dice, 2);
        in->count_bytes = offsets ? pick_count(d + 8, 4, 1)
                                  : pick_count(d + 10, 2, in->dc ? in->to_unit : in->from_unit);
        return offsets ? 32 : 28;
    case 0x03:
        pick_tape(TAPE_IN, &in->from, &in->from_unit, d + 9);
        pick_tape(TAPE_OUT, &in->to, &in->to_unit, d + 13);
        in->count_bytes = pick_count(d + 16, 4, 1);
        return 20;
    case 0x06:
        pick_tape(TAPE_IN, &in->from, &in->from_unit, d + 9);
        in->count_bytes = pick_count(d + 12, 4, 1);
        return 16;
    case 0x10:
        in->to = TAPE_OUT;
        d[11] = 1;
        return 12;
    default:
        return fill_literal(in, d);
    }
}

static void add_segment(void)
{
    struct intent *intent = &list.intents[list.count++];
    uint8_t *d = list.bytes + list.len;
    *intent = (struct intent){
        .code = (uint8_t)DICE_PICK(list.dice, 0, 1, 2, 2, 2, 3, 4, 5, 6, 8, 9, 0x0a, 0x0a, 0x10),
        .cat = !dice_one_in(list.dice, 3),
        .from = NOTHING,
        .to = NOTHING,
        .to_unit = 1,
    };
    size_t len = fill_segment(intent, d);
    intent->holds = (intent->code <= 3 || intent->code == 6) && dice_one_in(list.dice, 2);
    d[0] = !intent->holds ? intent->code : intent->code == 6 ? 0x0f : intent->code + 0x0b;
    d[1] = (uint8_t)(intent->dc << 1 | intent->cat);
    d[3] = (uint8_t)(len - 4);
    d[5] = (uint8_t)intent->from;
    d[7] = (uint8_t)intent->to;
    list.len += len;
}

static void make_list(struct dice *dice)
{
    memset(&list, 0, sizeof(list));
    list.dice = dice;
    list.len = 16;
    for (size_t id = 0; id < DEVICES; id++, list.len += 32) {
        uint8_t *d = list.bytes + list.len;
        bool tape = id >= TAPE_IN;
        list.block_len[id] = tape ? (uint32_t)DICE_PICK(dice, 0, 0, 512) : id ? 4096 : 512;
        list.pad[id] = !dice_one_in(dice, 3);
        d[0] = 0xe6;
        d[1] = tape;
        d[28] = (uint8_t)(list.pad[id] << 2 | (tape && list.block_len[id]));
        put_be(d + 29, 3, list.block_len[id]);
    }
    fill_randomly(dice, list.inline_data, INLINE_BYTES);
    for (uint64_t i = dice_up_to(dice, MAX_SEGMENTS - 1) + 1; i > 0; i--)
        add_segment();
    put_be(list.bytes + 2, 2, DEVICES * 32);
    put_be(list.bytes + 8, 4, list.len - 16 - DEVICES * 32);
    put_be(list.bytes + 12, 4, INLINE_BYTES);
    memcpy(list.bytes + list.len, list.inline_data, INLINE_BYTES);
    list.len += INLINE_BYTES;
}

static void make_devices(struct fake_world *world)
{
    fill_randomly(&world->dice, real.disks[0], sizeof(real.disks));
    fill_randomly(&world->dice, real.tape_in, STREAM_BYTES);
    for (size_t id = 0; id < TAPE_IN; id++) {
        fake_disk_init(&real.devices[id], world, id % 2 ? "odd" : "even", real.disks[id % 2],
                       DISK_BYTES, list.block_len[id]);
        real.devices[id].copies = dice_one_in(&world->dice, 2);
    }
    fake_tape_init(&real.devices[TAPE_IN], world, "in", real.tape_in, STREAM_BYTES);
    fake_tape_init(&real.devices[TAPE_OUT], world, "out", real.tape_out, STREAM_BYTES);
    real.devices[TAPE_IN].tape.endless = true;
    for (size_t id = 0; id < DEVICES; id++)
        fake_device_open(&real.devices[id]);
}

/* Returns the number of segments that were done. */
static size_t run_model(void)
{
    memcpy(model.disks, real.disks, sizeof(model.disks));
    model.tape_in_at = model.objects = model.written_bytes = 0;
    model.source.len = model.destination.len = model.held.len = model.tape_out.len = 0;
    size_t done = 0;
    while (done < list.count && model_segment(&list.intents[done]))
        done++;
    return done;
}

/* Whatever happened, the tape holds a beginning of what it should: nothing twice, nothing missed.
 */
static void check_tape(bool whole)
{
    const struct fake_tape *tape = &real.devices[TAPE_OUT].tape;
    assert_true(whole ? tape->count == model.objects : tape->count <= model.objects);
    assert_true(memcmp(tape->objects, model.object_lens, tape->count * sizeof(uint32_t)) == 0);
    assert_true(memcmp(real.tape_out, model.tape_out.data, tape->at_bytes) == 0);
}

static void check(const struct copy_result *result, size_t done, struct list_run *run)
{
    bool whole = result->ending == COPY_DONE || result->ending == COPY_REFUSED;
    check_tape(whole);
    assert_true(result->progress.bytes_done <= model.written_bytes);
    if (!whole)
        return;
    assert_int_equal(result->progress.segment, done);
    assert_int_equal(result->progress.bytes_done, model.written_bytes);
    assert_true(memcmp(real.disks, model.disks, sizeof(real.disks)) == 0);
    if (done < list.count) {
        assert_int_equal(result->scsi_result.code, 0x260a);
        refusals++;
        return;
    }
    assert_int_equal(result->ending, COPY_DONE);
    assert_int_equal(real.devices[TAPE_IN].tape.at_bytes, model.tape_in_at);
    bool dropped;
    struct view held = list_run_held_data(run, &dropped);
    assert_int_equal(held.len, min_u64(model.held.len, 256 * KIB));
    assert_int_equal(dropped, held.len < model.held.len);
    assert_true(held.len == 0 ||
                memcmp(held.data, model.held.data + model.held.len - held.len, held.len) == 0);
    completions++;
}

static void simulate(uint64_t seed)
{
    struct engine_rig rig;
    engine_rig_init(&rig, seed);
    struct dice *dice = &rig.world.dice;
    rig.world.jitter_ms = (unsigned)DICE_PICK(dice, 0, 3, 200);
    make_list(dice);
    make_devices(&rig.world);
    size_t done = run_model();

    struct xcopy_list parsed;
    assert_int_equal(
        xcopy_list_parse((struct view){ list.bytes, list.len }, false, false, &parsed).status, 0);
    for (size_t id = 0; id < DEVICES; id++)
        parsed.cscds[id].device = parsed.cscds[id].used ? &real.devices[id].device : NULL;
    assert_int_equal(xcopy_list_check_devices(&parsed, NULL).status, 0);
    struct list_run *run = list_run_new(&parsed);
    struct copy_watch watch;
    struct copy_options options = copy_watch_options(&watch, &rig);
    options.rate_bytes = DICE_PICK(dice, 0, 1000 * KIB);
    watch.copy = copy_start_plan(rig.engine, list_run_plan(run), &options);
    mishap_run(dice_one_in(dice, 3) ? (enum mishap)dice_up_to(dice, MISHAP_CANCEL_ON_A_TIMER)
                                    : MISHAP_NONE,
               &watch);
    check(&watch.result, done, run);

    list_run_free(run);
    xcopy_list_done(&parsed);
    for (size_t id = 0; id < DEVICES; id++)
        fake_device_close(&real.devices[id]);
    engine_rig_done(&rig);
}

static void segment_lists_match_the_byte_queue_model(void **state)
{
    (void)state;
    for_each_seed(3000, simulate);
    assert_true(getenv("XCOPYD_SEED") || (refusals > 100 && completions > 1000));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(segment_lists_match_the_byte_queue_model),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
