#include "tests/integration/soak/faults.h"

#include <unistd.h>

#define BRIEF_MS 40
#define LONG_MS (DEVICE_TIMEOUT_MS * 3 / 2)
#define SOME_DATA_BYTES (8 * KIB)

unsigned late_deliveries;

/* Mostly brief; now and then long enough for a reset of the link, or for requests to fail. */
static void let_it_last(struct round *round)
{
    struct dice *dice = &round->world->dice;

    usleep((useconds_t)(1000 * dice_up_to(dice, dice_one_in(dice, 12) ? LONG_MS : BRIEF_MS)));
}

static void cut_link(struct round *round, struct array *array)
{
    proxy_cut(array->proxy);
    round_finish(round);
}

static void cut_link_twice(struct round *round, struct array *array)
{
    proxy_cut(array->proxy);
    usleep((useconds_t)dice_up_to(&round->world->dice, 10000));
    cut_link(round, array);
}

static void cut_host(struct round *round, struct array *array)
{
    (void)array;
    round_reconnect(round);
    round_finish(round);
}

static void refuse_briefly(struct round *round, struct array *array)
{
    proxy_refuse(array->proxy, true);
    proxy_cut(array->proxy);
    let_it_last(round);
    proxy_refuse(array->proxy, false);
    round_finish(round);
}

static void outlast_timeout(struct round *round, struct array *array)
{
    proxy_refuse(array->proxy, true);
    proxy_cut(array->proxy);
    usleep(1000 * LONG_MS);
    round_poll(round);
    proxy_refuse(array->proxy, false);
    round_finish(round);
}

static void freeze_link(struct round *round, struct array *array)
{
    proxy_freeze(array->proxy, true);
    let_it_last(round);
    proxy_freeze(array->proxy, false);
    round_finish(round);
}

static void freeze_array(struct round *round, struct array *array)
{
    tgt_freeze(array->tgt);
    let_it_last(round);
    tgt_thaw(array->tgt);
    round_finish(round);
}

static void kill_array(struct round *round, struct array *array)
{
    tgt_restart(array->tgt);
    round_finish(round);
}

static void freeze_daemon(struct round *round, struct array *array)
{
    (void)array;
    child_freeze(round->world->daemon->child);
    let_it_last(round);
    child_thaw(round->world->daemon->child);
    round_finish(round);
}

static void restart_daemon(struct round *round, struct array *array)
{
    (void)array;
    xcopyd_restart(round->world->daemon);
    cut_host(round, NULL);
}

static void kill_daemon(struct round *round, struct array *array)
{
    xcopyd_kill(round->world->daemon);
    restart_daemon(round, array);
}

/* Stays swapped until the daemon has been to the impostor, and has had time to misuse it. */
static void swap_back(struct round *round, struct array *array)
{
    WAIT_UNTIL(!round_poll(round) || proxy_counts(array->proxy).bytes_to_client > 0);
    for (double began_s = now_s(); now_s() - began_s < 0.1 && round_poll(round);)
        wait_a_little(began_s);
    array_lead_to(array, array->tgt);
    round_finish(round);
    assert_impostors_untouched(round->world);
}

static void swap_disks(struct round *round, struct array *array)
{
    array_lead_to(array, array->impostor);
    swap_back(round, array);
}

static void swap_disks_unseen(struct round *round, struct array *array)
{
    xcopyd_kill(round->world->daemon);
    array_lead_to(array, array->impostor);
    xcopyd_restart(round->world->daemon);
    round_reconnect(round);
    swap_back(round, array);
}

/* Returns whether any data is held. */
static bool hold_writes(struct proxy *proxy)
{
    proxy_hold(proxy);
    for (double began_s = now_s(); now_s() - began_s < 0.1; wait_a_little(began_s)) {
        if (proxy_counts(proxy).held_bytes >= SOME_DATA_BYTES)
            return true;
    }
    return false;
}

static void deliver_late(struct world *world, struct proxy *proxy, bool holds_data)
{
    destination_refill(world);
    proxy_release(proxy);
    /* tgt hands a write to a thread, which may be at it after the connection has closed. */
    usleep(5000);
    destination_check(world);
    late_deliveries += holds_data;
}

/* The daemon learns of the loss from a reset, or else from the silence. */
static void hold_write(struct round *round, struct array *array)
{
    struct proxy *proxy = round->world->arrays[DESTINATION_ARRAY].proxy;
    bool holds_data = hold_writes(proxy);

    (void)array;
    if (!dice_one_in(&round->world->dice, 4))
        proxy_cut(proxy);
    round_finish(round);
    deliver_late(round->world, proxy, holds_data);
}

static void hold_write_of_dead_daemon(struct round *round, struct array *array)
{
    struct proxy *proxy = round->world->arrays[DESTINATION_ARRAY].proxy;
    bool holds_data = hold_writes(proxy);

    kill_daemon(round, array);
    deliver_late(round->world, proxy, holds_data);
}

const struct fault faults[] = {
    { "cut a link", 16, false, cut_link },
    { "cut a link twice", 10, false, cut_link_twice },
    { "cut the host's link", 6, false, cut_host },
    { "refuse connections", 6, false, refuse_briefly },
    { "outlast device_timeout", 1, false, outlast_timeout },
    { "freeze a link", 6, false, freeze_link },
    { "freeze an array", 10, false, freeze_array },
    { "kill an array", 4, false, kill_array },
    { "swap the disks", 4, false, swap_disks },
    { "hold a write back", 14, false, hold_write },
    { "freeze the daemon", 6, false, freeze_daemon },
    { "stop the daemon", 3, true, restart_daemon },
    { "kill the daemon", 6, true, kill_daemon },
    { "kill the daemon and swap the disks", 2, true, swap_disks_unseen },
    { "kill the daemon and hold its write back", 3, true, hold_write_of_dead_daemon },
};
const size_t fault_kinds = COUNT_OF(faults);
