#include "tests/integration/drivers/scripted_rig.h"

struct scripted *array;
const char *portal;

int scripted_setup(void **state)
{
    array = scripted_start();
    portal = scripted_listen(array, (struct scripted_portal){ .group = 1 });
    pattern_fill(scripted_disk(array), MIB, 1, 0);
    return rig_setup(state);
}

int scripted_teardown(void **state)
{
    rig_teardown(state);
    scripted_stop(array);
    return 0;
}

struct device *open_scripted(void)
{
    return open_at(TARGET, portal, 1);
}

unsigned count_of(uint8_t opcode)
{
    return scripted_seen(array, opcode).count;
}

void assert_last_cdb(struct view expected)
{
    assert_memory_equal(scripted_seen(array, expected.data[0]).cdb, expected.data, expected.len);
}

void assert_disk(uint64_t lba, uint64_t blocks, uint32_t seed)
{
    assert_pattern(scripted_disk(array) + lba * BLOCK, blocks * BLOCK, seed, lba * BLOCK);
}

struct request *submit_xor(struct device *device, uint64_t lba, uint64_t blocks)
{
    uint8_t *data = scratch_alloc(blocks * BLOCK);
    pattern_fill(data, blocks * BLOCK, 1, lba * BLOCK);
    return submit(device,
                  (struct io){ .op = IO_XOR_WRITE, .lba = lba, .blocks = blocks, .data = data });
}
