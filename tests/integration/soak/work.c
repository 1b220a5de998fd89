#include "tests/integration/soak/work.h"

#include <inttypes.h>
#include <string.h>

#define REGION_BYTES (DISK_BYTES / BLOCK_LEN / WORK_KINDS * BLOCK_LEN)
#define MAX_SEGMENTS 16
#define FILL_SEED 7
#define DESCRIPTOR_LEN 32
#define SEGMENT_LEN 28

struct work_counts work_counts;

static const char *const kind_names[] = { "the job", "EXTENDED COPY", "REBUILD" };
static uint64_t wanted_words[DISK_BYTES / 8], other_words[REGION_BYTES / 8];
static uint8_t *const wanted = (uint8_t *)wanted_words;

void destination_refill(struct world *world)
{
    static uint64_t fills;

    pattern_fill(wanted, DISK_BYTES, FILL_SEED, ++fills * DISK_BYTES);
    image_write(world->disks[DESTINATION].path, 0, wanted, DISK_BYTES);
}

static void check_range(const struct world *world, uint64_t at, uint64_t len, const char *what)
{
    static uint8_t found[DISK_BYTES];
    uint64_t same = 0;

    assert_true(range_fits(at, len, DISK_BYTES));
    image_read(world->disks[DESTINATION].path, at, found, len);
    if (memcmp(found, wanted + at, len) == 0)
        return;
    while (found[same] == wanted[at + same])
        same++;
    fixture_fail("byte %" PRIu64 " is wrong, of the %" PRIu64 " from %" PRIu64 " on that %s covers",
                 at + same, len, at, what);
}

void destination_check(const struct world *world)
{
    check_range(world, 0, DISK_BYTES, "the whole disk");
}

static void check_progress(const struct world *world, const struct work *work, uint64_t bytes_done)
{
    assert_true(bytes_done <= work->len_bytes);
    check_range(world, work->to, bytes_done, kind_names[work->kind]);
    work_counts.partial_reports += bytes_done > 0 && bytes_done < work->len_bytes;
}

static void complete(const struct world *world, struct work *work)
{
    check_progress(world, work, work->len_bytes);
    work_counts.completed[work->kind]++;
    work->open = false;
}

static uint64_t pick_offset(struct dice *dice, uint64_t most)
{
    return round_down(dice_up_to(dice, most), BLOCK_LEN);
}

static struct work plan(struct dice *dice, enum work_kind kind)
{
    struct work work = { .kind = kind, .open = true };
    uint64_t segments = 1 + dice_up_to(dice, MAX_SEGMENTS - 1);

    work.xors = kind == WORK_REBUILD || (kind == WORK_JOB && dice_one_in(dice, 3));
    work.segment_bytes = 8 * KIB + pick_offset(dice, REGION_BYTES / segments - 8 * KIB);
    work.len_bytes = segments * work.segment_bytes;
    work.to = kind * REGION_BYTES + pick_offset(dice, REGION_BYTES - work.len_bytes);
    for (size_t i = 0; i < COUNT_OF(work.from); i++)
        work.from[i] = pick_offset(dice, DISK_BYTES - work.len_bytes);
    return work;
}

/* Each segment of an EXTENDED COPY reads the next source in turn, so that none can be merged. */
static enum disk_id source_of(const struct work *work, uint64_t at)
{
    return work->kind == WORK_EXTENDED_COPY ? at / work->segment_bytes % 2 : FIRST_SOURCE;
}

static void predict(const struct work *work)
{
    for (uint64_t at = 0; at < work->len_bytes; at += work->segment_bytes) {
        enum disk_id source = source_of(work, at);

        pattern_fill(wanted + work->to + at, work->segment_bytes, source + 1,
                     work->from[source] + at);
    }
    if (!work->xors)
        return;
    pattern_fill(other_words, work->len_bytes, SECOND_SOURCE + 1, work->from[SECOND_SOURCE]);
    for (uint64_t i = 0, *words = wanted_words + work->to / 8; i < work->len_bytes / 8; i++)
        words[i] ^= other_words[i];
}

static void put_descriptor(uint8_t *at, enum disk_id disk)
{
    const uint8_t descriptor[DESCRIPTOR_LEN] = {
        0xe4, 0, 0, 0, 0x01, 0x03, 0, 16, 0x60, [23] = (uint8_t)(disk + 1), [30] = BLOCK_LEN >> 8,
    };

    memcpy(at, descriptor, sizeof(descriptor));
}

static size_t make_extended_copy(const struct work *work, uint8_t *cdb, uint8_t *list)
{
    size_t len = 16;

    list[1] = 0x18; /* no list identifier */
    initiator_put(list + 2, 2, DISKS * DESCRIPTOR_LEN);
    initiator_put(list + 8, 4, work->len_bytes / work->segment_bytes * SEGMENT_LEN);
    for (enum disk_id disk = 0; disk < DISKS; disk++, len += DESCRIPTOR_LEN)
        put_descriptor(list + len, disk);
    for (uint64_t at = 0; at < work->len_bytes; at += work->segment_bytes, len += SEGMENT_LEN) {
        enum disk_id source = source_of(work, at);

        memcpy(list + len, (uint8_t[]){ 2, 0, 0, 24, 0, (uint8_t)source, 0, DESTINATION }, 8);
        initiator_put(list + len + 10, 2, work->segment_bytes / BLOCK_LEN);
        initiator_put(list + len + 12, 8, (work->from[source] + at) / BLOCK_LEN);
        initiator_put(list + len + 20, 8, (work->to + at) / BLOCK_LEN);
    }
    cdb[0] = 0x83;
    initiator_put(cdb + 10, 4, len);
    return len;
}

static size_t make_rebuild(const struct work *work, uint8_t *cdb, uint8_t *list)
{
    size_t len = 4;

    for (enum disk_id disk = 0; disk < DESTINATION; disk++, len += DESCRIPTOR_LEN + 8) {
        put_descriptor(list + len, disk);
        initiator_put(list + len + DESCRIPTOR_LEN, 8, work->from[disk] / BLOCK_LEN);
    }
    list[0] = 2;
    initiator_put(list + 2, 2, len - 4);
    memcpy(cdb, (uint8_t[]){ 0x7f, [7] = 24, [9] = 1 }, 10);
    initiator_put(cdb + 12, 8, work->to / BLOCK_LEN);
    initiator_put(cdb + 24, 4, work->len_bytes / BLOCK_LEN);
    initiator_put(cdb + 28, 4, len);
    return len;
}

static void send_command(struct world *world, struct work *work)
{
    uint8_t list[16 + DISKS * DESCRIPTOR_LEN + MAX_SEGMENTS * SEGMENT_LEN] = { 0 };
    bool rebuild = work->kind == WORK_REBUILD;
    struct initiator_command command = { .lun = DESTINATION + 1,
                                         .cdb_len = rebuild ? 32 : 16,
                                         .out = list };

    command.out_len = (rebuild ? make_rebuild : make_extended_copy)(work, command.cdb, list);
    work->tag = initiator_send(world->host, &command);
}

/* What fixed-format sense data says was done before the command failed. */
static uint64_t reported_bytes(const struct work *work, const struct initiator_result *result)
{
    bool has_information = result->sense[0] & 0x80;
    uint64_t information_bytes = initiator_get(result->sense + 3, 4) * BLOCK_LEN;

    if (work->kind == WORK_REBUILD)
        return has_information ? information_bytes - work->to : 0;
    if (result->key != 0x0a)
        return 0;
    return initiator_get(result->sense + 10, 2) * work->segment_bytes +
           (has_information ? work->segment_bytes - information_bytes : 0);
}

static void poll_command(struct world *world, struct work *work)
{
    if (!initiator_answered(world->host, work->tag, 0))
        return;
    struct initiator_result result = initiator_collect(world->host, work->tag);
    if (result.status == 0) {
        complete(world, work);
        return;
    }
    /* An outage must not pass for a faulty command, or for a bad medium. */
    if (result.status != 2 || result.key == 0x05 || result.key == 0x03)
        fixture_fail("%s ended with status %02x, sense %02x/%04x", kind_names[work->kind],
                     result.status, result.key, result.code);
    check_progress(world, work, reported_bytes(work, &result));
    work_counts.failed[work->kind] += result.key == 0x0a || result.key == 0x0b;
    send_command(world, work);
}

static json_t *job_disk(struct world *world, enum disk_id disk, uint64_t at, bool by_lun)
{
    return json_pack("{so sI}", "name",
                     by_lun ? json_sprintf("lun:%d", disk + 1)
                            : json_string(world->disks[disk].url),
                     "offset", (json_int_t)at);
}

static json_t *job_request(struct world *world, const struct work *work)
{
    struct dice *dice = &world->dice;
    bool by_lun = dice_one_in(dice, 2), verify = dice_one_in(dice, 4);
    json_int_t rate = (json_int_t)DICE_PICK(dice, 0, 0, 16 * MIB);
    json_t *sources = json_array();

    for (enum disk_id disk = 0; disk <= work->xors; disk++)
        json_array_append_new(sources, job_disk(world, disk, work->from[disk], by_lun));
    return json_pack("{ss so so sI sb sb sI}", "command", "start", "sources", sources,
                     "destination", job_disk(world, DESTINATION, work->to, by_lun), "length",
                     (json_int_t)work->len_bytes, "rebuild", work->xors, "verify", verify, "rate",
                     rate);
}

/* It is refused until the disks are back from the fault before. */
static void start_job(struct world *world, struct work *work)
{
    json_t *request = job_request(world, work);

    for (double began_s = now_s(); !work->job; world_revive_arrays(world)) {
        json_t *answer = control_ask(world->daemon, json_incref(request));
        const char *error = json_string_value(json_object_get(answer, "error"));

        if (!error)
            assert_int_equal(json_unpack(answer, "{s{sI}}", "result", "id", &work->job), 0);
        else if (!wait_a_little(began_s))
            fixture_fail("the job is still refused: %s", error);
        json_decref(answer);
    }
    json_decref(request);
}

static json_t *ask_about(const struct world *world, const struct work *work, const char *command)
{
    return control_ask(world->daemon, json_pack("{ss sI}", "command", command, "id", work->job));
}

static void poll_job(struct world *world, struct work *work)
{
    json_t *answer = ask_about(world, work, "job");
    json_int_t bytes_done = 0;
    const char *state = "";

    assert_int_equal(
        json_unpack(answer, "{s{ss sI}}", "result", "state", &state, "bytes_done", &bytes_done), 0);
    if (strcmp(state, "done") == 0) {
        complete(world, work);
    } else {
        check_progress(world, work, (uint64_t)bytes_done);
        if (strcmp(state, "running") != 0) {
            assert_string_equal(state, "failed");
            work_counts.failed[WORK_JOB]++;
            json_decref(ask_about(world, work, "resume"));
        }
    }
    json_decref(answer);
}

void round_begin(struct round *round, struct world *world)
{
    uint64_t kinds = 1 + dice_up_to(&world->dice, (1 << WORK_KINDS) - 2);

    *round = (struct round){ .world = world };
    destination_refill(world);
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++) {
        if (kinds >> kind & 1) {
            struct work *work = &round->works[kind];

            *work = plan(&world->dice, kind);
            predict(work);
            round->traffic_bytes += (2U + work->xors) * work->len_bytes;
        }
    }
    for (enum work_kind kind = 0; kind < WORK_KINDS; kind++) {
        if (round->works[kind].open)
            (kind == WORK_JOB ? start_job : send_command)(world, &round->works[kind]);
    }
}

bool round_poll(struct round *round)
{
    bool open = false;

    world_revive_arrays(round->world);
    for (struct work *work = round->works; work < round->works + WORK_KINDS; work++) {
        if (work->open)
            (work->kind == WORK_JOB ? poll_job : poll_command)(round->world, work);
        open |= work->open;
    }
    return open;
}

void round_reconnect(struct round *round)
{
    world_log_in(round->world);
    for (enum work_kind kind = WORK_EXTENDED_COPY; kind < WORK_KINDS; kind++) {
        if (round->works[kind].open)
            send_command(round->world, &round->works[kind]);
    }
}

void round_finish(struct round *round)
{
    for (double began_s = now_s(); round_poll(round);)
        child_await(round->world->daemon->child, began_s, "the copies to end");
    destination_check(round->world);
}
