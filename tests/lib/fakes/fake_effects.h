/* What a request does to a fake device. */
#pragma once

#include "tests/lib/fakes/fake_device.h"

/* Carries out the first @blocks of io->part. */
enum io_fault fake_disk_act(struct fake_device *fake, struct io *io, uint64_t blocks);
enum io_fault fake_tape_act(struct fake_device *fake, struct io *io, uint64_t *moved_bytes);
