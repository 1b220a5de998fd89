#include "tests/unit/moves/hosts.h"

#include "tests/lib/fixtures/fixtures.h"

#include <string.h>

#define HOSTS 4
#define MOST_BLOCKS 3
#define MOST_WRITES 200000
#define RATIO (LUN_BLOCK_BYTES / SECTOR_BYTES)
#define IN_FLIGHT UINT32_MAX

/* Times are those of a clock that ticks at each beginning and end. A floor is the latest beginning
 * of a write that counts. */
struct sector {
    uint32_t floor, durable_floor;
    uint32_t zeros_ended, zeros_in_flight;
};

struct host {
    struct io io;
    struct timer timer;
    struct device *own_path;
    uint32_t tag, began, floors[LUN_SECTORS];
    bool may_be_lost;
    uint64_t began_ms;
    uint8_t data[MOST_BLOCKS * LUN_BLOCK_BYTES];
};

struct hosts hosts;

static struct host each[HOSTS];
static struct sector sectors[LUN_SECTORS];
static uint32_t ended[MOST_WRITES], tags, now;
static bool running;

static void send_next(struct timer *timer);

static void check_tag(size_t index, uint32_t tag, uint32_t floor, const char *where)
{
    const struct sector *sector = &sectors[index];
    uint32_t end = sector->zeros_in_flight ? IN_FLIGHT : sector->zeros_ended;

    if (tag != 0)
        end = tag <= tags ? ended[tag] : 0;
    if (end <= floor)
        fail_msg("sector %zu of %s has the stale tag %u", index, where, tag);
}

void hosts_check_disk(const struct simulated_disk *disk)
{
    for (size_t i = 0; i < LUN_SECTORS; i++) {
        check_tag(i, disk->cache[i], sectors[i].floor, disk->name);
        check_tag(i, disk->medium[i], sectors[i].durable_floor, "a medium");
    }
}

void hosts_note_lost_cache(void)
{
    for (size_t i = 0; i < LUN_SECTORS; i++)
        sectors[i].floor = sectors[i].durable_floor;
    for (size_t i = 0; i < HOSTS; i++)
        each[i].may_be_lost = true;
}

static bool leaves_zeros(const struct io *io)
{
    return io->op == IO_ZERO || io->op == IO_UNMAP;
}

static void note_end(const struct host *host, size_t index, bool counts)
{
    const struct io *io = &host->io;
    struct sector *sector = &sectors[index];

    if (leaves_zeros(io)) {
        sector->zeros_in_flight--;
        sector->zeros_ended = now;
    }
    if (counts && io_writes(io))
        sector->floor = (uint32_t)max_u64(sector->floor, host->began);
    if (counts && io->fua)
        sector->durable_floor = (uint32_t)max_u64(sector->durable_floor, host->began);
    if (counts && io->op == IO_READ)
        check_tag(index, sector_tag(host->data + (index - io->lba * RATIO) * SECTOR_BYTES),
                  host->floors[index], "a read");
}

static void on_done(struct io *io)
{
    struct host *host = CONTAINER_OF(io, struct host, io);
    bool counts = io->fault == FAULT_NONE && !host->may_be_lost && !machine.is_off;

    ended[host->tag] = ++now;
    for (size_t i = 0; i < io->blocks * RATIO; i++)
        note_end(host, io->lba * RATIO + i, counts);
    for (size_t i = 0; counts && io->op == IO_FLUSH && i < LUN_SECTORS; i++)
        sectors[i].durable_floor = (uint32_t)max_u64(sectors[i].durable_floor, host->floors[i]);
    hosts.going_round -= host->own_path != NULL;
    device_unref(host->own_path);
    host->own_path = NULL;
    if (machine.is_off)
        return;
    if (io->fault != FAULT_NONE && io->fault != FAULT_CANCELLED && !hosts.may_see_errors)
        fail_msg("a host got an error: %s", io_describe(machine.lun->lasting, io).text);
    hosts.errors += io->fault != FAULT_NONE;
    hosts.longest_wait_ms = max_u64(hosts.longest_wait_ms, machine_now_ms() - host->began_ms);
    lun_check(machine.lun);
    if (running)
        timer_start(machine.services.loop, &host->timer,
                    dice_up_to(&machine.rig.world.dice, hosts.most_pause_ms), send_next);
}

static struct io choose_request(struct host *host, struct dice *dice)
{
    uint64_t span = dice_one_in(dice, 2) ? hosts.hot_blocks : LUN_SECTORS / RATIO - MOST_BLOCKS;
    struct io io = { .op = (enum io_op)DICE_PICK(dice, IO_READ, IO_READ, IO_WRITE, IO_WRITE,
                                                 IO_WRITE, IO_ZERO, IO_UNMAP, IO_FLUSH),
                     .lba = dice_below(dice, span),
                     .blocks = 1 + dice_below(dice, MOST_BLOCKS),
                     .data = host->data,
                     .done = on_done };

    if (io.op == IO_UNMAP && !machine.lun->disk->holes_read_zero)
        io.op = IO_WRITE;
    if (io.op == IO_FLUSH)
        io.lba = io.blocks = 0;
    io.fua = io.op == IO_WRITE && dice_one_in(dice, 5);
    return io;
}

static void send_next(struct timer *timer)
{
    struct host *host = CONTAINER_OF(timer, struct host, timer);
    struct dice *dice = &machine.rig.world.dice;
    struct io *io = &host->io;

    if (!machine.lun->device) {
        timer_start(machine.services.loop, timer, 20, send_next);
        return;
    }
    *io = choose_request(host, dice);
    host->began = ++now;
    host->began_ms = machine_now_ms();
    host->may_be_lost = false;
    host->tag = io->op == IO_WRITE ? ++tags : 0;
    assert_true(tags < MOST_WRITES);
    ended[host->tag] = IN_FLIGHT;
    hosts.writes += io_writes(io);
    for (size_t i = 0; i < io->blocks * RATIO; i++) {
        if (host->tag)
            sector_fill(host->data + i * SECTOR_BYTES, host->tag);
        sectors[io->lba * RATIO + i].zeros_in_flight += leaves_zeros(io);
    }
    for (size_t i = 0; !io_writes(io) && i < LUN_SECTORS; i++)
        host->floors[i] = sectors[i].floor;
    if (io->op == IO_WRITE && hosts.may_go_round && machine_truth()->block_len == LUN_BLOCK_BYTES &&
        dice_one_in(dice, 60)) {
        host->own_path = disk_open(machine_truth());
        hosts.going_round++;
    }
    device_submit(host->own_path ? host->own_path : machine.lun->device, io);
    if (dice_one_in(dice, 100))
        device_cancel(io);
}

void hosts_init(void)
{
    hosts = (struct hosts){ .most_pause_ms = 40, .hot_blocks = 4 };
    now = tags = ended[1] = 1;
    for (size_t i = 0; i < LUN_SECTORS; i++)
        sectors[i] = (struct sector){ .zeros_ended = machine.disks[0].cache[i] == 0 };
}

void hosts_start(void)
{
    running = true;
    for (size_t i = 0; i < HOSTS; i++) {
        if (!each[i].io.device)
            timer_start(machine.services.loop, &each[i].timer, 0, send_next);
    }
}

void hosts_stop(void)
{
    running = false;
    for (size_t i = 0; i < HOSTS; i++)
        timer_stop(&each[i].timer);
}

static void ignore(struct io *io)
{
    (void)io;
}

uint64_t host_run(enum io_op op, uint64_t lba, uint32_t tag, bool fua)
{
    static uint8_t data[LUN_BLOCK_BYTES];
    struct io io = {
        .op = op, .lba = lba, .blocks = op != IO_FLUSH, .data = data, .fua = fua, .done = ignore
    };
    uint64_t began_ms = machine_now_ms();

    for (size_t i = 0; i < RATIO; i++)
        sector_fill(data + i * SECTOR_BYTES, tag);
    device_submit(machine.lun->device, &io);
    while (io.device)
        loop_step(machine.services.loop);
    assert_int_equal(io.fault, FAULT_NONE);
    return machine_now_ms() - began_ms;
}
