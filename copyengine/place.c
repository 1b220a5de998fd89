#include "copyengine/plan.h"

uint64_t place_unit(const struct place *place)
{
    if (place_is_tape(place))
        return place->record_bytes;
    return place->device ? place->device->info.block_len : 1;
}

bool place_fits(const struct place *place, uint64_t len_bytes)
{
    return !place_is_disk(place) ||
           range_fits(place->at_bytes, len_bytes, device_bytes(place->device));
}

uint64_t place_address(const struct place *place)
{
    return (place->device ? 0 : (uintptr_t)place->memory) + place->at_bytes;
}

bool places_may_overlap(const struct place *a, uint64_t a_len, const struct place *b,
                        uint64_t b_len)
{
    if (!ranges_overlap(place_address(a), a_len, place_address(b), b_len))
        return false;
    if (place_is_disk(a) && place_is_disk(b))
        return a->told_apart || b->told_apart ? device_same_medium(a->device, b->device)
                                              : device_may_overlap(a->device, b->device);
    return !a->device && !b->device && a->memory && b->memory;
}

struct place place_after(const struct place *place, uint64_t bytes)
{
    struct place later = *place;
    later.at_bytes += bytes;
    return later;
}

uint64_t least_common_multiple(uint64_t a, uint64_t b)
{
    uint64_t divisor = a;
    for (uint64_t other = b; other > 0;) {
        uint64_t rest = divisor % other;
        divisor = other;
        other = rest;
    }
    return divisor ? a / divisor * b : 0;
}
