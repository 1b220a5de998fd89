/* The rig, with a scripted array for each test. Its disk begins with 1 MiB of pattern 1. */
#pragma once

#include "tests/integration/drivers/rig.h"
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

extern struct scripted *array;
extern const char *portal;

int scripted_setup(void **state);
int scripted_teardown(void **state);
/* Its LUN 1. */
struct device *open_scripted(void);
/* How many commands with @opcode the array has seen. */
unsigned count_of(uint8_t opcode);
void assert_last_cdb(struct view expected);
/* The array's disk holds pattern @seed there. */
void assert_disk(uint64_t lba, uint64_t blocks, uint32_t seed);

/* With the disk's own data, so that one XPWRITE leaves zeros and a second would undo that. */
struct request *submit_xor(struct device *device, uint64_t lba, uint64_t blocks);
