/* The rig, with a scripted array for each test. Its disk begins with 1 MiB of pattern 1. */
#pragma once

#include "tests/integration/backends/rig.h"
#include "tests/lib/proxy/scripted.h"

#define TARGET "iqn.2026-12.org.example:scripted"
#define SCRIPTED_TEST(test) cmocka_unit_test_setup_teardown(test, scripted_setup, scripted_teardown)

#define READ BYTES(0x88)
#define WRITE BYTES(0x8a)
#define XPWRITE BYTES(0x51)
#define CAPACITY BYTES(0x9e, 0x10)
#define INQUIRY BYTES(0x12, 0)
#define PAGE(code) BYTES(0x12, 1, code)
/* A standing answer. */
#define ALWAYS(command, ...) SCRIPT(array, .cdb = command, .times = SCRIPTED_FOREVER, __VA_ARGS__)
#define ONCE(command, ...) SCRIPT(array, .cdb = command, __VA_ARGS__)

static struct scripted *array;
static const char *portal;

static inline int scripted_setup(void **state)
{
    array = scripted_start();
    portal = scripted_listen(array, (struct scripted_portal){ .group = 1 });
    pattern_fill(scripted_disk(array), MIB, 1, 0);
    return rig_setup(state);
}

static inline int scripted_teardown(void **state)
{
    rig_teardown(state);
    scripted_stop(array);
    return 0;
}

static inline struct device *open_scripted(void)
{
    return open_at(TARGET, portal, 1);
}

static inline unsigned count_of(uint8_t opcode)
{
    return scripted_seen(array, opcode).count;
}

static inline void assert_last_cdb(struct view expected)
{
    assert_memory_equal(scripted_seen(array, expected.data[0]).cdb, expected.data, expected.len);
}

static inline void assert_disk(uint64_t lba, uint64_t blocks, uint32_t seed)
{
    assert_pattern(scripted_disk(array) + lba * BLOCK, blocks * BLOCK, seed, lba * BLOCK);
}

/* With the disk's own data, so that one XPWRITE leaves zeros and a second would undo that. */
static inline struct request *submit_xor(struct device *device, uint64_t lba, uint64_t blocks)
{
    uint8_t *data = scratch_alloc(blocks * BLOCK);
    pattern_fill(data, blocks * BLOCK, 1, lba * BLOCK);
    return submit(device,
                  (struct io){ .op = IO_XOR_WRITE, .lba = lba, .blocks = blocks, .data = data });
}
