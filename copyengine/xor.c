#include "copyengine/xor.h"

#include <assert.h>
#include <isa-l/raid.h>
#include <string.h>

/* xor_gen() faults on pointers with less alignment, and takes an int for the length. */
#define VECTOR_ALIGNMENT 32
#define MAX_VECTOR_BYTES GIB

static void xor_unaligned(uint8_t *out, uint8_t *const *sources, size_t count, size_t from,
                          size_t to)
{
    for (size_t at = from; at < to; at += sizeof(uint64_t)) {
        size_t len = min_u64(sizeof(uint64_t), to - at);
        uint64_t sum = 0;
        for (size_t i = 0; i < count; i++) {
            uint64_t word = 0;
            memcpy(&word, sources[i] + at, len);
            sum ^= word;
        }
        memcpy(out + at, &sum, len);
    }
}

void xor_buffers(uint8_t *out, uint8_t *const *sources, size_t count, size_t len)
{
    assert(count <= XOR_MAX_BUFFERS);
    if (count == 0)
        memset(out, 0, len);
    if (count == 0 || (count == 1 && out == sources[0]))
        return;
    void *vectors[XOR_MAX_BUFFERS + 1];
    uintptr_t addresses = (uintptr_t)out;
    for (size_t i = 0; i < count; i++) {
        vectors[i] = sources[i];
        addresses |= (uintptr_t)sources[i];
    }
    vectors[count] = out;
    size_t aligned = round_down(min_u64(len, MAX_VECTOR_BYTES), VECTOR_ALIGNMENT);
    if (addresses % VECTOR_ALIGNMENT || aligned == 0 || count == 1 ||
        xor_gen((int)count + 1, (int)aligned, vectors))
        aligned = 0;
    xor_unaligned(out, sources, count, aligned, len);
}

void xor_into(uint8_t *target, uint8_t *source, size_t len)
{
    uint8_t *const both[] = { target, source };
    xor_buffers(target, both, COUNT_OF(both), len);
}
