/* An engine on a simulated loop, for fakes to be plugged into. */
#pragma once

#include "copyengine/list/list.h"
#include "tests/lib/fakes/fake_device.h"

struct engine_rig {
    struct fake_world world;
    struct buffer_pool *buffers;
    struct engine *engine;
};

struct copy_watch {
    struct engine_rig *rig;
    struct copy *copy; /* NULL once it has ended */
    bool ended;
    uint64_t ended_ms, in_flight_at_end;
    struct copy_result result;
};

void engine_rig_init(struct engine_rig *rig, uint64_t seed);
/* Fails if a buffer or a request is left. */
void engine_rig_done(struct engine_rig *rig);
uint64_t engine_rig_now_ms(const struct engine_rig *rig);

/* Options whose callback fills in @watch. */
struct copy_options copy_watch_options(struct copy_watch *watch, struct engine_rig *rig);
/* Fails if the loop runs dry first, which is what a hang looks like here. */
void copy_watch_wait(struct copy_watch *watch);

/* Fills @bytes quickly with data that depends on the dice and on the position. */
void fill_randomly(struct dice *dice, uint8_t *bytes, size_t len);
