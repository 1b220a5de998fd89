/* Seeded random numbers (SplitMix64), the same on every machine. */
#pragma once

#include "transports/support/base.h"

struct dice {
    uint64_t state;
};

static inline uint64_t dice_next(struct dice *dice)
{
    uint64_t value = dice->state += UINT64_C(0x9e3779b97f4a7c15);
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

/* From 0 to @most, both included. */
static inline uint64_t dice_up_to(struct dice *dice, uint64_t most)
{
    return dice_next(dice) % (most + 1);
}

static inline uint64_t dice_below(struct dice *dice, uint64_t bound)
{
    return dice_next(dice) % bound;
}

static inline bool dice_one_in(struct dice *dice, uint64_t chances)
{
    return dice_next(dice) % chances == 0;
}

#define DICE_PICK(dice, ...) \
    ((const uint64_t[]){     \
        __VA_ARGS__ }[dice_next(dice) % (sizeof((uint64_t[]){ __VA_ARGS__ }) / sizeof(uint64_t))])
