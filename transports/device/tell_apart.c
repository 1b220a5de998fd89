/* One window at a time is read from the first disk and then from the second. One disk can read
 * differently twice because somebody has written it, so a difference counts only if both read the
 * same again, and no write of ours has touched the window meanwhile.
 *
 * Addresses here are those that the two disks would share; see origin.h. */
#include "transports/device/tell_apart.h"

#include "transports/device/origin.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define SAMPLES 16
#define SAMPLE_BYTES (64 * KIB)
#define WINDOW_MAX_BYTES MIB

struct span {
    uint64_t at, end;
};

static void read_next(struct tell_apart *search);

static uint64_t origin(const struct tell_apart *search, size_t side)
{
    return identity_origin(&search->devices[side]->info.identity,
                           &search->devices[!side]->info.identity);
}

static uint8_t *buffer(const struct tell_apart *search, unsigned read)
{
    return search->buffers + min_u64(read, 2) * WINDOW_MAX_BYTES;
}

/* The part of @span that both disks have. */
static struct span shared(const struct tell_apart *search, struct span span)
{
    for (size_t i = 0; i < 2; i++) {
        span.at = max_u64(span.at, origin(search, i));
        span.end = min_u64(span.end, origin(search, i) + device_bytes(search->devices[i]));
    }
    return span;
}

/* Chooses the next window, which may be empty. Returns false after the last. */
static bool choose_window(struct tell_apart *search)
{
    uint64_t at = origin(search, 0) + search->at_bytes, index = search->windows++;
    struct span range = shared(search, (struct span){ at, at + search->len_bytes });
    struct span whole = shared(search, (struct span){ 0, UINT64_MAX }), window;
    if (index < 2 * SAMPLES) {
        struct span span = index < SAMPLES ? range : whole;
        uint64_t stride = span.end > span.at ? (span.end - span.at) / SAMPLES : 0;
        window.at = span.at + index % SAMPLES * max_u64(stride, SAMPLE_BYTES);
        window.end = min_u64(window.at + SAMPLE_BYTES, span.end);
    } else {
        window.at = range.at + (index - 2 * SAMPLES) * (WINDOW_MAX_BYTES / 2);
        window.end = min_u64(window.at + WINDOW_MAX_BYTES / 2, range.end);
        if (!search->thorough || window.at >= window.end)
            return false;
    }
    search->window_at = window.at;
    search->window_len = window.end > window.at ? window.end - window.at : 0;
    return true;
}

/* The window within what a read has brought, which is whole blocks around it. */
static const uint8_t *window_of(const struct tell_apart *search, unsigned read)
{
    const struct device *device = search->devices[read % 2];
    return buffer(search, read) +
           (search->window_at - origin(search, read % 2)) % device->info.block_len;
}

static bool reads_agree(const struct tell_apart *search, unsigned a, unsigned b)
{
    return memcmp(window_of(search, a), window_of(search, b), search->window_len) == 0;
}

static void report(struct deferred *step)
{
    struct tell_apart *search = CONTAINER_OF(step, struct tell_apart, step);
    search->running = false;
    search->done(search);
}

static void finish(struct tell_apart *search)
{
    for (size_t i = 0; i < 2; i++)
        write_watch_stop(&search->watches[i]);
    free(search->buffers);
    search->buffers = NULL;
    loop_defer(search->devices[0]->loop, &search->step, report);
}

static void next_window(struct tell_apart *search)
{
    do {
        if (!choose_window(search)) {
            finish(search);
            return;
        }
    } while (search->window_len == 0);
    search->reads = 0;
    search->written = false;
    read_next(search);
}

static void on_read(struct io *io)
{
    struct tell_apart *search = CONTAINER_OF(io, struct tell_apart, io);
    unsigned read = search->reads++;
    if (io->fault == FAULT_STATUS && reply_decode(&io->reply).key == KEY_MEDIUM_ERROR &&
        !search->cancelled) {
        io->fault = FAULT_NONE; /* a failing disk can still be told apart by its other blocks */
        next_window(search);
    } else if (io->fault != FAULT_NONE || search->cancelled) {
        io->fault = search->cancelled ? FAULT_CANCELLED : io->fault;
        search->failed = search->devices[read % 2];
        finish(search);
    } else if (read == 1 && reads_agree(search, 0, 1)) {
        search->saw_data |=
            !view_is_zeros((struct view){ window_of(search, 0), search->window_len });
        next_window(search);
    } else if (search->written || (read >= 2 && !reads_agree(search, read - 2, read))) {
        next_window(search);
    } else if (read < 3) {
        read_next(search);
    } else {
        search->differ = true;
        device_note_different(search->devices[0], search->devices[1]);
        finish(search);
    }
}

static void read_next(struct tell_apart *search)
{
    struct device *device = search->devices[search->reads % 2];
    uint64_t block_len = device->info.block_len;
    uint64_t at = search->window_at - origin(search, search->reads % 2);
    search->io = (struct io){
        .op = IO_READ,
        .lba = at / block_len,
        .blocks = round_up(at + search->window_len, block_len) / block_len - at / block_len,
        .data = buffer(search, search->reads),
        .done = on_read,
    };
    device_submit(device, &search->io);
}

static bool note_write(struct tell_apart *search, size_t side, const struct write_notice *write)
{
    search->written |= ranges_overlap(origin(search, side) + write->at_bytes, write->len_bytes,
                                      search->window_at, search->window_len);
    return true;
}

static bool on_first_written(struct write_watch *watch, const struct write_notice *write)
{
    return note_write(CONTAINER_OF(watch, struct tell_apart, watches[0]), 0, write);
}

static bool on_second_written(struct write_watch *watch, const struct write_notice *write)
{
    return note_write(CONTAINER_OF(watch, struct tell_apart, watches[1]), 1, write);
}

void tell_apart_start(struct tell_apart *search)
{
    _Static_assert(WINDOW_MAX_BYTES / 2 >= 2 * DEVICE_MAX_BLOCK_LEN, "room for the outer blocks");
    assert(!search->running && search->windows == 0);
    search->running = true;
    search->buffers = aligned_alloc(4 * KIB, 3 * WINDOW_MAX_BYTES);
    if (!search->buffers) {
        search->io.fault = FAULT_NO_MEMORY;
        search->failed = search->devices[0];
    }
    if (!search->buffers || search->devices[0]->info.type != TYPE_BLOCK ||
        search->devices[1]->info.type != TYPE_BLOCK) {
        finish(search);
        return;
    }
    device_watch(search->devices[0], &search->watches[0], on_first_written);
    device_watch(search->devices[1], &search->watches[1], on_second_written);
    next_window(search);
}

void tell_apart_cancel(struct tell_apart *search)
{
    search->cancelled = search->running;
    device_cancel(&search->io);
}
