#include "copyengine/xor.h"
#include "tests/lib/fakes/engine_rig.h"
#include "tests/lib/fixtures/fixtures.h"

#define MOST_SOURCES 40
#define ROOM 1024

static void any_count_length_and_alignment_gives_the_bytewise_xor(void **state)
{
    (void)state;
    static _Alignas(64) uint8_t sources[MOST_SOURCES][ROOM], out[ROOM], expected[ROOM];
    struct dice dice = { 1 };
    for (int round = 0; round < 2000; round++) {
        size_t count = dice_up_to(&dice, MOST_SOURCES), len = dice_up_to(&dice, ROOM - 64);
        size_t skew = DICE_PICK(&dice, 0, 0, 32, 16, 1);
        uint8_t *parts[MOST_SOURCES];
        fill_randomly(&dice, sources[0], sizeof(sources));
        for (size_t i = 0; i < count; i++)
            parts[i] = sources[i] + skew * (i % 2);
        uint8_t *target = count > 0 && dice_one_in(&dice, 2) ? parts[0] : out;
        for (size_t at = 0; at < len; at++) {
            expected[at] = 0;
            for (size_t i = 0; i < count; i++)
                expected[at] ^= parts[i][at];
        }
        expected[len] = target[len];
        xor_buffers(target, parts, count, len);
        assert_memory_equal(target, expected, len + 1);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_count_length_and_alignment_gives_the_bytewise_xor),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
