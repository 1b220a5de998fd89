#include "daemon/jobs/twins.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

struct test {
    struct device *source, *destination;
    uint64_t lba;
    twins_known_fn *known;
    void *context;
    struct io io;
    struct device *asked;
    int error;
    struct errmsg errmsg;
    uint8_t block[DEVICE_MAX_BLOCK_LEN];
    uint8_t seen[3 * DEVICE_MAX_BLOCK_LEN]; /* the source's blocks that cover it */
};

static void finish(struct test *test)
{
    test->known(test->context, test->error, &test->errmsg);
    free(test);
}

static bool failed(struct test *test)
{
    if (test->io.fault == FAULT_NONE)
        return false;
    test->error = -EIO;
    test->errmsg = io_describe(test->asked, &test->io);
    return true;
}

static void ask_destination(struct test *test, enum io_op op, void (*done)(struct io *))
{
    test->io = (struct io){ .op = op,
                            .lba = test->lba,
                            .blocks = 1,
                            .data = test->block,
                            .fua = op == IO_WRITE,
                            .done = done };
    test->asked = test->destination;
    device_submit(test->asked, &test->io);
}

static void read_source(struct test *test, void (*done)(struct io *))
{
    uint64_t len = test->destination->info.block_len;
    uint64_t source_len = test->source->info.block_len;
    uint64_t first = test->lba * len / source_len;
    uint64_t end = round_up((test->lba + 1) * len, source_len) / source_len;
    test->io = (struct io){
        .op = IO_READ, .lba = first, .blocks = end - first, .data = test->seen, .done = done
    };
    test->asked = test->source;
    device_submit(test->asked, &test->io);
}

static bool source_shows_block(const struct test *test)
{
    uint64_t len = test->destination->info.block_len;
    uint64_t at = test->lba * len % test->source->info.block_len;
    return memcmp(test->seen + at, test->block, len) == 0;
}

static void invert_and_write(struct test *test, void (*done)(struct io *))
{
    for (size_t i = 0; i < test->destination->info.block_len; i++)
        test->block[i] ^= 0xff;
    ask_destination(test, IO_WRITE, done);
}

static void restored(struct io *io)
{
    struct test *test = CONTAINER_OF(io, struct test, io);
    failed(test);
    finish(test);
}

static void looked_again(struct io *io)
{
    struct test *test = CONTAINER_OF(io, struct test, io);
    if (!failed(test) && source_shows_block(test))
        test->error = -EEXIST;
    invert_and_write(test, restored);
}

static void inverted(struct io *io)
{
    struct test *test = CONTAINER_OF(io, struct test, io);
    if (failed(test))
        invert_and_write(test, restored);
    else
        read_source(test, looked_again);
}

static void looked(struct io *io)
{
    struct test *test = CONTAINER_OF(io, struct test, io);
    if (failed(test) || !source_shows_block(test))
        finish(test);
    else
        invert_and_write(test, inverted);
}

static void block_read(struct io *io)
{
    struct test *test = CONTAINER_OF(io, struct test, io);
    if (failed(test))
        finish(test);
    else
        read_source(test, looked);
}

int twins_test(struct device *source, struct device *destination, uint64_t lba,
               twins_known_fn *known, void *context)
{
    struct test *test = calloc(1, sizeof(*test));
    if (!test)
        return -ENOMEM;
    test->source = source;
    test->destination = destination;
    test->lba = lba;
    test->known = known;
    test->context = context;
    ask_destination(test, IO_READ, block_read);
    return 0;
}
