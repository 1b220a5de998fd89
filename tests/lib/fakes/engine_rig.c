#include "tests/lib/fakes/engine_rig.h"

#include "tests/lib/fixtures/fixtures.h"

#include <string.h>

#define POOL_BYTES 1048573 /* a prime, so that no block-aligned shift repeats it */

void engine_rig_init(struct engine_rig *rig, uint64_t seed)
{
    *rig = (struct engine_rig){ .world = { .loop = loop_new_simulated(), .dice = { seed } } };
    assert_non_null(rig->world.loop);
    rig->buffers = buffer_pool_new(rig->world.loop, BUFFER_MIN_BUDGET);
    rig->engine = engine_new(rig->world.loop, rig->buffers);
    assert_true(rig->buffers && rig->engine);
}

void engine_rig_done(struct engine_rig *rig)
{
    assert_int_equal(rig->world.in_flight, 0);
    assert_int_equal(buffer_pool_in_use(rig->buffers), 0);
    engine_free(rig->engine);
    buffer_pool_free(rig->buffers);
    assert_false(loop_step(rig->world.loop));
    loop_free(rig->world.loop);
}

uint64_t engine_rig_now_ms(const struct engine_rig *rig)
{
    return loop_now_ns(rig->world.loop) / NS_PER_MS;
}

static void on_done(void *context, const struct copy_result *result)
{
    struct copy_watch *watch = context;
    assert_false(watch->ended);
    watch->ended = true;
    watch->copy = NULL;
    watch->ended_ms = engine_rig_now_ms(watch->rig);
    watch->in_flight_at_end = watch->rig->world.in_flight;
    watch->result = *result;
}

struct copy_options copy_watch_options(struct copy_watch *watch, struct engine_rig *rig)
{
    *watch = (struct copy_watch){ .rig = rig };
    return (struct copy_options){ .priority = PRIORITY_NORMAL, .done = on_done, .context = watch };
}

void copy_watch_wait(struct copy_watch *watch)
{
    assert_true(loop_run_until(watch->rig->world.loop, &watch->ended));
}

void fill_randomly(struct dice *dice, uint8_t *bytes, size_t len)
{
    static uint8_t pool[POOL_BYTES];
    static bool filled;
    if (!filled)
        pattern_fill(pool, sizeof(pool), 1, 0);
    filled = true;
    for (size_t at = dice_up_to(dice, POOL_BYTES - 1); len > 0; at = 0) {
        size_t part = min_u64(len, POOL_BYTES - at);
        memcpy(bytes, pool + at, part);
        bytes += part;
        len -= part;
    }
}
