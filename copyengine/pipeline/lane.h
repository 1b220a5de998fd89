/* A lane is the way from one array to another. All copies on it share one window, in turns that
 * are fair by bytes and weighted by priority, so many copies load it no more than one does. */
#pragma once

#include "copyengine/pipeline/tuner.h"
#include "copyengine/plan.h"

struct lane;

struct lanes {
    struct loop *loop;
    TAILQ_HEAD(lane_list, lane) all; /* most recently used first; each keeps what it learnt */
    size_t count;
};

/* A copy's place in the lanes. Zero it, then set the first two. */
struct rider {
    unsigned weight;
    void (*admitted)(struct rider *);

    struct lane *lane;
    TAILQ_ENTRY(rider) link;
    uint64_t flight_bytes, wanted_bytes;
    uint64_t ticket; /* of the request that was admitted last, for lane_exit() */
    uint64_t turn;   /* the lane's virtual time at which its latest request is served */
    bool waiting, counted;
};

void lanes_init(struct lanes *lanes, struct loop *loop);
void lanes_done(struct lanes *lanes);

/* Returns a reference, or NULL when out of memory. Either place may be memory. */
struct lane *lane_between(struct lanes *lanes, const struct location *from,
                          const struct location *to);
struct lane *lane_ref(struct lane *lane);
/* Accepts NULL. */
void lane_unref(struct lane *lane);
struct setting lane_setting(const struct lane *lane);

/* Asks for @bytes of the window. rider->admitted runs when it has them, perhaps from inside this
 * call, and must not call back into the lanes. */
void lane_enter(struct lane *lane, struct rider *rider, uint64_t bytes);
void lane_exit(struct lane *lane, struct rider *rider, uint64_t bytes, uint64_t ticket);
/* Withdraws the request that is waiting, if there is one. */
void rider_withdraw(struct rider *rider);
/* Once nothing of its is in flight. */
void rider_done(struct rider *rider);
