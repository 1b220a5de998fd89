/* The one thing that goes wrong in a simulated copy, at a step that the dice choose. */
#pragma once

#include "tests/lib/fakes/engine_rig.h"

enum mishap {
    MISHAP_NONE,
    MISHAP_FAULT,
    MISHAP_NO_MEMORY,
    MISHAP_CANCEL_IN_A_CALLBACK,
    MISHAP_CANCEL_ON_A_TIMER,
    MISHAP_WIND_DOWN,
    MISHAP_KINDS
};

/* Runs the copy in @watch to its end, and checks what must hold whatever the plan: the ending suits
 * the mishap, no request starts after a cancel, and none outlives the copy. */
void mishap_run(enum mishap mishap, struct copy_watch *watch);
/* Makes the @nth allocation from now fail; 0 for none. */
void mishap_fail_allocation(uint64_t nth);
/* XCOPYD_SEEDS overrides @usual, and XCOPYD_SEED picks one. Names the seed if it fails. */
void for_each_seed(uint64_t usual, void (*run)(uint64_t seed));
