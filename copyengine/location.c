#include "copyengine/plan.h"

#include "transports/device/origin.h"

uint64_t location_block_bytes(const struct location *location)
{
    if (location_is_tape(location))
        return location->record_bytes;
    return location->device ? location->device->info.block_len : 1;
}

bool location_fits(const struct location *location, uint64_t len_bytes)
{
    return !location_is_disk(location) ||
           range_fits(location->at_bytes, len_bytes, device_bytes(location->device));
}

uint64_t location_address(const struct location *location, const struct location *other)
{
    if (!location->device || !other->device)
        return location->at_bytes + (uintptr_t)location->memory;
    return location->at_bytes +
           identity_origin(&location->device->info.identity, &other->device->info.identity);
}

bool locations_may_overlap(const struct location *a, uint64_t a_len, const struct location *b,
                           uint64_t b_len)
{
    if (location_is_disk(a) && location_is_disk(b))
        return device_compare_ranges(a->device, a->at_bytes, a_len, b->device, b->at_bytes, b_len)
                   .answer != DISKS_DIFFERENT;
    return !a->device && !b->device && a->memory && b->memory &&
           ranges_overlap(location_address(a, b), a_len, location_address(b, a), b_len);
}

struct location location_after(const struct location *location, uint64_t bytes)
{
    struct location later = *location;
    later.at_bytes += bytes;
    return later;
}

struct location step_source_at(const struct step *step, size_t index, uint64_t bytes)
{
    return location_after(step_source(step, index), step->offset + bytes);
}

unsigned step_overlap_sides(const struct step *step, bool surely)
{
    const struct location *to = &step->destination;
    unsigned sides = 0;
    for (size_t i = 0; i < step->source_count && !mode_only_reads(step->mode); i++) {
        struct location from = step_source_at(step, i, 0);
        if (!locations_may_overlap(&from, step->len_bytes, to, step->len_bytes) ||
            (surely && to->device &&
             device_compare(from.device, to->device).evidence < EVIDENCE_NAME))
            continue;
        uint64_t from_at = location_address(&from, to), to_at = location_address(to, &from);
        if (from_at == to_at)
            sides |= SIDE_SAME;
        else
            sides |= from_at < to_at ? SIDE_BELOW : SIDE_ABOVE;
    }
    return sides;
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
