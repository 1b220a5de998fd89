/* Seeded random numbers (SplitMix64), the same on every machine. */
#pragma once

#include "transports/support/base.h"

struct dice {
    uint64_t state;
};

uint64_t dice_next(struct dice *dice);

/* From 0 to @most, both included. */
uint64_t dice_up_to(struct dice *dice, uint64_t most);

uint64_t dice_below(struct dice *dice, uint64_t bound);
bool dice_one_in(struct dice *dice, uint64_t chances);

#define DICE_PICK(dice, ...) \
    ((const uint64_t[]){     \
        __VA_ARGS__ }[dice_next(dice) % (sizeof((uint64_t[]){ __VA_ARGS__ }) / sizeof(uint64_t))])
