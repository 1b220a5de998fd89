#include "copyengine/pipeline/lane.h"

#include <stdlib.h>
#include <string.h>

#define IDLE_LANES_KEPT 256
#define STALL_MS 100
#define TURN_SCALE 840 /* a multiple of every weight */

struct lane {
    TAILQ_ENTRY(lane) link;
    struct lanes *lanes;
    char from[DEVICE_NAME_SIZE], to[DEVICE_NAME_SIZE];
    unsigned references;
    struct tuner tuner;

    uint64_t flight_bytes;
    /* What was in flight at the last stall, and has an older ticket, is outside the window. */
    uint64_t stuck_bytes, ticket;
    uint64_t weights; /* of the riders that wait or have something in flight */
    uint64_t turn;
    TAILQ_HEAD(rider_list, rider) waiting; /* by turn */
    struct timer stall;
    bool moved; /* since the stall timer last fired */
};

void lanes_init(struct lanes *lanes, struct loop *loop)
{
    *lanes = (struct lanes){ .loop = loop };
    TAILQ_INIT(&lanes->all);
}

static void free_lane(struct lane *lane)
{
    TAILQ_REMOVE(&lane->lanes->all, lane, link);
    lane->lanes->count--;
    free(lane);
}

void lanes_done(struct lanes *lanes)
{
    struct lane *lane, *next;
    TAILQ_FOREACH_SAFE (lane, &lanes->all, link, next)
        free_lane(lane);
}

/* A drive has a pace of its own, whatever box it is in. */
static const char *end_name(const struct location *location)
{
    if (!location->device)
        return "";
    return location_is_tape(location) ? location->device->info.identity.key
                                      : location->device->info.identity.subsystem;
}

static uint64_t round_trip_us(const struct location *location)
{
    return location->device ? location->device->info.round_trip_us : 0;
}

static struct lane *new_lane(struct lanes *lanes, const struct location *from,
                             const struct location *to)
{
    struct lane *oldest = TAILQ_LAST(&lanes->all, lane_list);
    if (lanes->count >= IDLE_LANES_KEPT && oldest->references == 0)
        free_lane(oldest);
    struct lane *lane = calloc(1, sizeof(*lane));
    if (!lane)
        return NULL;
    lane->lanes = lanes;
    text_copy(lane->from, sizeof(lane->from), end_name(from));
    text_copy(lane->to, sizeof(lane->to), end_name(to));
    tuner_init(&lane->tuner, round_trip_us(from) + round_trip_us(to));
    TAILQ_INIT(&lane->waiting);
    lanes->count++;
    return lane;
}

struct lane *lane_between(struct lanes *lanes, const struct location *from,
                          const struct location *to)
{
    struct lane *lane;
    TAILQ_FOREACH (lane, &lanes->all, link)
        if (strcmp(lane->from, end_name(from)) == 0 && strcmp(lane->to, end_name(to)) == 0)
            break;
    if (lane)
        TAILQ_REMOVE(&lanes->all, lane, link);
    else
        lane = new_lane(lanes, from, to);
    if (!lane)
        return NULL;
    TAILQ_INSERT_HEAD(&lanes->all, lane, link);
    return lane_ref(lane);
}

struct lane *lane_ref(struct lane *lane)
{
    lane->references++;
    return lane;
}

void lane_unref(struct lane *lane)
{
    if (lane)
        lane->references--;
}

struct setting lane_setting(const struct lane *lane)
{
    return lane->tuner.now;
}

static void count_rider(struct rider *rider, bool counted)
{
    if (counted && !rider->counted)
        rider->lane->weights += rider->weight;
    if (!counted && rider->counted)
        rider->lane->weights -= rider->weight;
    rider->counted = counted;
}

static void stop_waiting(struct lane *lane, struct rider *rider)
{
    TAILQ_REMOVE(&lane->waiting, rider, link);
    rider->waiting = false;
    if (TAILQ_EMPTY(&lane->waiting))
        timer_stop(&lane->stall);
}

static uint64_t turns_for(uint64_t bytes, uint64_t weight)
{
    return bytes * TURN_SCALE / KIB / weight;
}

/* The lane's time runs as if all riders were served at once, so a newcomer with a small request
 * comes before the rest of the round, and a stream of newcomers still cannot hold the rest up. */
static void admit(struct lane *lane, struct rider *rider)
{
    stop_waiting(lane, rider);
    lane->turn = max_u64(lane->turn + turns_for(rider->wanted_bytes, lane->weights),
                         rider->turn - turns_for(rider->wanted_bytes, rider->weight));
    lane->flight_bytes += rider->wanted_bytes;
    rider->flight_bytes += rider->wanted_bytes;
    rider->ticket = lane->ticket;
    rider->admitted(rider);
}

/* A copy on a disk that hangs may fill the window. Others on the same arrays then get a new one. */
static void on_stall(struct timer *timer)
{
    struct lane *lane = CONTAINER_OF(timer, struct lane, stall);
    bool stalled = !lane->moved && lane->flight_bytes < 2 * WINDOW_MAX_BYTES;
    lane->moved = false;
    timer_start(lane->lanes->loop, timer, STALL_MS, on_stall);
    struct rider *rider;
    TAILQ_FOREACH (rider, &lane->waiting, link) {
        if (stalled && rider->flight_bytes == 0) {
            lane->stuck_bytes = lane->flight_bytes;
            lane->ticket++;
            admit(lane, rider);
            return;
        }
    }
}

/* Without the limit on each rider's share, a copy on a slow disk would come to hold the window. */
static void dispatch(struct lane *lane)
{
    uint64_t window_bytes = lane->tuner.now.window_bytes;
    struct rider *rider, *next;
    TAILQ_FOREACH_SAFE (rider, &lane->waiting, link, next) {
        if (lane->flight_bytes - lane->stuck_bytes >= window_bytes)
            break;
        if (rider->flight_bytes * lane->weights < window_bytes * rider->weight)
            admit(lane, rider);
    }
    if (!TAILQ_EMPTY(&lane->waiting) && !timer_armed(&lane->stall))
        timer_start(lane->lanes->loop, &lane->stall, STALL_MS, on_stall);
}

static void wait_in_turn(struct lane *lane, struct rider *rider)
{
    struct rider *before;
    TAILQ_FOREACH_REVERSE (before, &lane->waiting, rider_list, link)
        if (before->turn <= rider->turn)
            break;
    if (before)
        TAILQ_INSERT_AFTER(&lane->waiting, before, rider, link);
    else
        TAILQ_INSERT_HEAD(&lane->waiting, rider, link);
    rider->waiting = true;
}

void lane_enter(struct lane *lane, struct rider *rider, uint64_t bytes)
{
    if (rider->lane != lane) {
        rider_done(rider);
        rider->lane = lane_ref(lane);
    }
    count_rider(rider, true);
    rider->wanted_bytes = bytes;
    rider->turn = max_u64(rider->turn, lane->turn) + turns_for(bytes, rider->weight);
    wait_in_turn(lane, rider);
    dispatch(lane);
}

void lane_exit(struct lane *lane, struct rider *rider, uint64_t bytes, uint64_t ticket)
{
    if (ticket == lane->ticket)
        tuner_note(&lane->tuner, loop_now_ns(lane->lanes->loop), bytes,
                   lane->flight_bytes - lane->stuck_bytes);
    else
        lane->stuck_bytes -= bytes;
    lane->moved = true;
    lane->flight_bytes -= bytes;
    rider->flight_bytes -= bytes;
    count_rider(rider, rider->waiting || rider->flight_bytes > 0);
    dispatch(lane);
    if (rider->lane != lane)
        dispatch(rider->lane);
}

void rider_withdraw(struct rider *rider)
{
    if (!rider->waiting)
        return;
    stop_waiting(rider->lane, rider);
    count_rider(rider, rider->flight_bytes > 0);
    dispatch(rider->lane);
}

void rider_done(struct rider *rider)
{
    if (!rider->lane)
        return;
    count_rider(rider, false);
    dispatch(rider->lane);
    lane_unref(rider->lane);
    rider->lane = NULL;
    rider->turn = 0;
}
