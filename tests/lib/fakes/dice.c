#include "tests/lib/fakes/dice.h"

uint64_t dice_next(struct dice *dice)
{
    uint64_t value = dice->state += UINT64_C(0x9e3779b97f4a7c15);
    value = (value ^ value >> 30) * UINT64_C(0xbf58476d1ce4e5b9);
    value = (value ^ value >> 27) * UINT64_C(0x94d049bb133111eb);
    return value ^ value >> 31;
}

uint64_t dice_up_to(struct dice *dice, uint64_t most)
{
    return dice_next(dice) % (most + 1);
}

uint64_t dice_below(struct dice *dice, uint64_t bound)
{
    return dice_next(dice) % bound;
}

bool dice_one_in(struct dice *dice, uint64_t chances)
{
    return dice_next(dice) % chances == 0;
}
