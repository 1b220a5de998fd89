#include "copyengine/pipeline/allocation_map.h"

#include "copyengine/pipeline/chunk.h"

#define SMALLEST_HOLE_BYTES (64 * KIB)
#define MAP_AHEAD_BYTES GIB

static uint64_t bytes_beyond(const struct location *location)
{
    return device_bytes(location->device) -
           min_u64(location->at_bytes, device_bytes(location->device));
}

/* Some arrays scan the whole disk for each map, so one map serves all the steps that read on from
 * one another, for as long as none of them may write ahead in that disk. */
void allocation_map_begin(struct allocation_map *map, const struct location *from,
                          const struct step *step)
{
    if (!from || from->device != map->onward.device || from->at_bytes != map->onward.at_bytes)
        map->run_end = map->io.map.count = map->next_run = 0;
    map->onward = (struct location){ 0 };
    if (!from)
        return;
    struct location onward = location_after(from, step->len_bytes);
    if (!locations_may_overlap(&onward, bytes_beyond(&onward), &step->destination, step->len_bytes))
        map->onward = onward;
}

bool allocation_map_usable(const struct allocation_map *map, const struct location *disk)
{
    return !map->failed && disk->device->info.thin && disk->device->info.holes_read_zero;
}

static bool next_run_is_hole(const struct allocation_map *map, uint64_t block_len)
{
    const struct block_run *run = &map->runs[map->next_run];
    return !run->mapped && run->blocks >= SMALLEST_HOLE_BYTES / block_len;
}

static void prepare_request(struct allocation_map *map, struct location at, uint64_t left_bytes)
{
    uint64_t ahead_bytes =
        map->onward.device ? min_u64(bytes_beyond(&map->onward), MAP_AHEAD_BYTES) : 0;
    struct block_span span = block_span(&at, left_bytes + ahead_bytes);
    map->io = (struct io){
        .op = IO_MAP, .lba = span.lba, .blocks = span.blocks, .map = { map->runs, MAP_RUNS, 0 }
    };
    map->from = at;
    map->run_end = map->from.at_bytes -= span.lead_bytes;
    map->next_run = 0;
}

bool allocation_map_seek(struct allocation_map *map, struct location at, uint64_t left_bytes)
{
    uint64_t block_len = location_block_bytes(&at);
    size_t run_count = min_u64(map->io.map.count, MAP_RUNS);
    while (map->run_end <= at.at_bytes) {
        if (map->next_run == run_count) {
            prepare_request(map, at, left_bytes);
            return false;
        }
        map->in_hole = next_run_is_hole(map, block_len);
        do {
            uint64_t blocks = min_u64(map->runs[map->next_run++].blocks, at.device->info.blocks);
            map->run_end = min_u64(map->run_end + blocks * block_len, DEVICE_MAX_BYTES);
        } while (map->next_run < run_count && next_run_is_hole(map, block_len) == map->in_hole);
    }
    return true;
}

void allocation_map_fetched(struct allocation_map *map)
{
    map->failed = map->io.fault != FAULT_NONE || map->io.map.count == 0 || map->runs[0].blocks == 0;
}
