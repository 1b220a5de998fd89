/* Disks and tapes in memory, on a simulated clock, for tests of timing and faults. A request takes
 * effect at a random moment while it is in flight, and requests complete in random order. */
#pragma once

#include "tests/lib/fakes/dice.h"
#include "transports/device/device_ops.h"

#define FAKE_FILEMARK 0
#define FAKE_TAPE_OBJECTS 4096

/* What all the fakes of one test share. */
struct fake_world {
    struct loop *loop;
    struct dice dice;
    unsigned jitter_ms;
    uint64_t started, in_flight, most_in_flight;
    uint64_t started_by_op[IO_COMMAND + 1];
    uint64_t failing_request; /* counting from 1; 0 for none */
    enum io_fault fault;
    void (*starting)(struct fake_world *, struct io *); /* optional */
};

struct fake_tape {
    bool endless; /* a read gets whatever length it asks for, and objects are not tracked */
    uint32_t objects[FAKE_TAPE_OBJECTS]; /* record lengths, and FAKE_FILEMARK */
    size_t count, position;
    size_t at_bytes;
    size_t warning_at; /* the object from which writes get the early warning; 0 for none */
    uint8_t last_cdb[16], last_data[64];
};

struct fake_device {
    struct device device;
    struct fake_world *world;
    uint8_t *bytes; /* borrowed. NULL for a disk whose data does not matter */
    struct fake_tape tape;

    bool copies, declines_copy, declines_zero, declines_xor, hangs;
    unsigned latency_ms;
    uint64_t bytes_per_ms, busy_until_ns; /* a link that requests queue on; 0 for none */
    uint64_t bad_lba;                     /* reads and writes of it fail; 0 for none */
    unsigned in_flight;
};

/* Change device.info as needed, then call fake_device_open(). */
void fake_disk_init(struct fake_device *fake, struct fake_world *world, const char *name,
                    uint8_t *bytes, uint64_t size_bytes, uint32_t block_len);
void fake_tape_init(struct fake_device *fake, struct fake_world *world, const char *name,
                    uint8_t *bytes, uint64_t size_bytes);
struct device *fake_device_open(struct fake_device *fake);
/* Fails the test if anything else still refers to it. */
void fake_device_close(struct fake_device *fake);
