/* Faults during real moves. One LUN goes to and fro between two tgt arrays, each behind a proxy.
 * Before each fault the operator takes a step, and the host has writes in flight when it strikes.
 * docs/contributing/faults.md says what must hold. */
#include "tests/integration/soak/control.h"

#include "daemon/state/json.h"
#include "tests/lib/fakes/dice.h"
#include "tests/lib/host/disk_model.h"
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define DISK_BYTES (12 * MIB)
#define WRITES 8
#define WRITE_BLOCKS 16
#define IMPOSTOR_SEED 99

static struct side {
    struct tgt *tgt, *impostor;
    struct proxy *proxy;
    const char *path, *impostor_path, *url;
} sides[2];

static struct dice dice;
static struct xcopyd *xcopyd;
static struct initiator *host;
static struct disk disk;
static unsigned truth, serial, commits, switches;
static json_int_t job; /* 0 between moves */
static bool switched;
static uint64_t lbas[WRITES];
static uint32_t tags[WRITES];

static void log_in(void)
{
    initiator_close(host);
    host = host_connect(xcopyd->port, xcopyd->name, NULL);
    WAIT_UNTIL(initiator_clear_attentions(host, 1).status == 0);
}

static uint32_t send_write(uint64_t lba)
{
    return SEND(host, 1, WRITE_16(lba, WRITE_BLOCKS),
                OUT(model_at(&disk, lba), WRITE_BLOCKS * BLOCK));
}

/* Each is in a part of the disk of its own, and often where it was before. */
static void begin_writes(void)
{
    for (size_t i = 0; i < WRITES; i++) {
        uint64_t part = DISK_BYTES / BLOCK / WRITES;

        if (dice_one_in(&dice, 2) || !lbas[i])
            lbas[i] = i * part + dice_below(&dice, part - WRITE_BLOCKS);
        pattern_fill(model_at(&disk, lbas[i]), WRITE_BLOCKS * BLOCK, 100 + ++serial, 0);
        tags[i] = send_write(lbas[i]);
    }
}

static void repeat_write(size_t index)
{
    WAIT_UNTIL(initiator_collect(host, send_write(lbas[index])).status == 0);
}

/* Only a fault of the true disk may show. */
static void end_writes(const struct side *struck)
{
    for (size_t i = 0; i < WRITES; i++) {
        struct initiator_result result = initiator_collect(host, tags[i]);

        if (struck != &sides[truth])
            assert_scsi_good(result);
        if (result.status != 0)
            repeat_write(i);
    }
}

/* The true disk would keep the host waiting. */
static void write_unless_truth(const struct side *struck)
{
    if (struck == &sides[truth])
        return;
    end_writes(struck);
    begin_writes();
}

static void lead_to(struct side *side, const struct tgt *tgt)
{
    uint16_t port = proxy_port(side->proxy);

    proxy_stop(side->proxy);
    side->proxy = proxy_start(tgt->portal, port);
}

static void cut_link(struct side *side)
{
    proxy_cut(side->proxy);
}

static void refuse_connections(struct side *side)
{
    proxy_refuse(side->proxy, true);
    proxy_cut(side->proxy);
    write_unless_truth(side);
    proxy_refuse(side->proxy, false);
}

static void freeze_briefly(struct side *side)
{
    tgt_freeze(side->tgt);
    usleep((useconds_t)dice_up_to(&dice, 50000));
    tgt_thaw(side->tgt);
}

static void freeze_link(struct side *side)
{
    proxy_freeze(side->proxy, true);
    write_unless_truth(side);
    write_unless_truth(side);
    proxy_freeze(side->proxy, false);
}

static void kill_array(struct side *side)
{
    tgt_restart(side->tgt);
}

static void swap_disk(struct side *side)
{
    lead_to(side, side->impostor);
    write_unless_truth(side);
    usleep(100000);
    lead_to(side, side->tgt);
}

static void await_equal_disks(void);

static void hold_writes_back(struct side *side)
{
    proxy_hold(side->proxy);
    usleep(5000);
    proxy_cut(side->proxy);
    end_writes(side);
    begin_writes();
    end_writes(side);
    await_equal_disks();
    proxy_release(side->proxy);
    usleep(5000);
    await_equal_disks();
    begin_writes();
}

static void stop_daemon(struct side *side)
{
    (void)side;
    xcopyd_restart(xcopyd);
    log_in();
    for (size_t i = 0; i < WRITES; i++)
        tags[i] = send_write(lbas[i]);
}

/* A write that is not repeated may have reached one disk alone, so the model takes what is read. */
static void kill_daemon(struct side *side)
{
    (void)side;
    xcopyd_kill(xcopyd);
    xcopyd_restart(xcopyd);
    log_in();
    for (size_t i = 0; i < WRITES; i++)
        assert_scsi_good(RUN(host, 1, READ_16(lbas[i], WRITE_BLOCKS),
                             IN(model_at(&disk, lbas[i]), WRITE_BLOCKS * BLOCK)));
    await_equal_disks();
    begin_writes();
}

static const struct fault {
    const char *name;
    unsigned weight;
    void (*strike)(struct side *side);
} faults[] = {
    { "cut a link", 16, cut_link },
    { "refuse connections", 2, refuse_connections },
    { "freeze an array briefly", 10, freeze_briefly },
    { "freeze a link", 2, freeze_link },
    { "kill an array", 3, kill_array },
    { "swap a disk", 2, swap_disk },
    { "hold writes back", 8, hold_writes_back },
    { "stop the daemon", 3, stop_daemon },
    { "kill the daemon", 8, kill_daemon },
};

/* Returns the member @key of the result as a number, or 0 if the request was refused. */
static json_int_t ask(json_t *request, const char *key)
{
    json_t *answer = control_ask(xcopyd, request);
    const json_t *result = json_object_get(answer, "result"),
                 *member = json_object_get(result, key);
    json_int_t value =
        json_is_array(result) || json_is_true(member) ? 1 : json_integer_value(member);

    value *= !json_object_get(answer, "error");
    json_decref(answer);
    return value;
}

static bool is_current(void)
{
    return ask(json_pack("{ss sI}", "command", "job", "id", job), "current");
}

static bool holds_model(const char *path)
{
    static uint8_t bytes[DISK_BYTES];

    image_read(path, 0, bytes, DISK_BYTES);
    return memcmp(bytes, disk.model, DISK_BYTES) == 0;
}

static void await_equal_disks(void)
{
    WAIT_UNTIL(is_current());
    assert_true(holds_model(sides[truth].path));
    assert_true(holds_model(sides[!truth].path));
}

static bool switch_with(const char *command)
{
    return ask(json_pack("{ss s[I]}", "command", command, "ids", job), "");
}

static void begin_move(void)
{
    pattern_write(sides[!truth].path, 0, DISK_BYTES, 50 + serial);
    WAIT_UNTIL((job = ask(json_pack("{ss ss sb s[{ss}] s{ss}}", "command", "start", "kind", "move",
                                    "verify", dice_one_in(&dice, 4), "sources", "name", "lun:1",
                                    "destination", "name", sides[!truth].url),
                          "id")) != 0);
    switched = false;
}

/* A switch may well be refused, as the last fault may not have been made good yet. */
static void operate(void)
{
    uint64_t choice = dice_below(&dice, 6);

    if (job && choice == 0 && switched && switch_with("commit")) {
        job = 0;
        commits++;
    } else if (job && choice == 1 && !switched && dice_one_in(&dice, 2)) {
        assert_true(ask(json_pack("{ss sI}", "command", "cancel", "id", job), "id"));
        job = 0;
    } else if (job && choice >= 3 && switch_with(switched ? "revert" : "cutover")) {
        switched = !switched;
        truth = !truth;
        switches++;
    }
}

static void check_reads(void)
{
    uint8_t data[WRITE_BLOCKS * BLOCK];

    for (size_t i = 0; i < WRITES; i++) {
        WAIT_UNTIL(RUN(host, 1, READ_16(lbas[i], WRITE_BLOCKS), IN(data, sizeof(data))).status ==
                   0);
        assert_same_bytes(data, model_at(&disk, lbas[i]), sizeof(data));
    }
}

static void run_round(const struct fault *fault)
{
    struct side *side = &sides[dice_one_in(&dice, 4) ? truth : !truth];

    if (!job)
        begin_move();
    begin_writes();
    usleep((useconds_t)dice_up_to(&dice, 3000));
    fault->strike(side);
    end_writes(side);
    check_reads();
    assert_true(holds_model(sides[truth].path));
    if (!dice_one_in(&dice, 4))
        await_equal_disks();
    begin_writes();
    operate();
    end_writes(NULL);
    check_reads();
}

static void start_side(struct side *side)
{
    side->tgt = tgt_start(NULL);
    side->impostor = tgt_start(&(struct tgt_options){ .name = side->tgt->name });
    side->proxy = proxy_start(side->tgt->portal, free_port());
    side->path = tgt_add_disk(side->tgt, (struct tgt_disk){ DISK_BYTES, .seed = 1 }).path;
    side->impostor_path =
        tgt_add_disk(side->impostor, (struct tgt_disk){ DISK_BYTES, .seed = IMPOSTOR_SEED }).path;
    side->url = scratch_text("iscsi://%s/%s/1", proxy_portal(side->proxy), side->tgt->name);
    proxy_set_round_trip(side->proxy, 2);
}

static void faults_during_moves_lose_nothing(void **state)
{
    uint64_t count = env_number("XCOPYD_SOAK_FAULTS", COUNT_OF(faults));
    unsigned tally[COUNT_OF(faults)] = { 0 };

    (void)state;
    dice.state = env_number("XCOPYD_SEED", 1);
    start_side(&sides[0]);
    start_side(&sides[1]);
    disk = disk_adopt(sides[0].path, sides[0].url, 1, BLOCK);
    xcopyd = xcopyd_start("[daemon]\ndevice_timeout = 4\n[array lab]\nnetwork = 127.0.0.0/8\n"
                          "[lun 1]\ndevice = %s\n",
                          sides[0].url);
    log_in();
    /* Every kind comes once before the dice decide. */
    for (uint64_t struck = 0; struck < count; struck++) {
        size_t kind = struck;

        while (kind >= COUNT_OF(faults) ||
               (struck >= COUNT_OF(faults) && dice_up_to(&dice, 15) >= faults[kind].weight))
            kind = dice_below(&dice, COUNT_OF(faults));
        run_round(&faults[kind]);
        tally[kind]++;
    }
    initiator_close(host);
    xcopyd_stop(xcopyd);
    for (size_t i = 0; i < COUNT_OF(sides); i++) {
        assert_image_pattern(sides[i].impostor_path, 0, DISK_BYTES, IMPOSTOR_SEED, 0);
        proxy_stop(sides[i].proxy);
    }
    for (size_t i = 0; i < COUNT_OF(faults); i++)
        print_message("%5u  %s\n", tally[i], faults[i].name);
    print_message("%u switches, %u commits\n", switches, commits);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(faults_during_moves_lose_nothing) };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
