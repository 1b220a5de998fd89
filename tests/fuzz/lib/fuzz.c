#include "tests/fuzz/lib/fuzz.h"

#include "transports/support/log.h"

#include <netdb.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>

#define EXPORTED __attribute__((visibility("default")))

static struct builder allocations;

static _Noreturn void forbidden(const char *what)
{
    fprintf(stderr, "an input made the code %s\n", what);
    abort();
}

/* No target is configured with an array, so either call would be a fault. These take the place of
 * the C library's, also for libiscsi and libuv. */
int refuse_connect(void) __asm__("connect");
int refuse_getaddrinfo(void) __asm__("getaddrinfo");

EXPORTED int refuse_connect(void)
{
    forbidden("connect a socket");
}

EXPORTED int refuse_getaddrinfo(void)
{
    forbidden("look up a host name");
}

static uint8_t *copy_of(struct view bytes, size_t size)
{
    uint8_t *copy = calloc(size, 1);

    builder_bytes(&allocations, &copy, sizeof(copy));
    assert(copy && !allocations.failed);
    if (bytes.len > 0)
        memcpy(copy, bytes.data, bytes.len);
    return copy;
}

struct view fuzz_copy(struct view bytes)
{
    return (struct view){ copy_of(bytes, bytes.len), bytes.len };
}

const char *fuzz_text(struct view bytes)
{
    return (const char *)copy_of(bytes, bytes.len + 1);
}

uint8_t fuzz_byte(struct view *rest)
{
    struct view byte;

    return view_take(rest, 1, &byte) ? byte.data[0] : 0;
}

struct view fuzz_piece(struct view *rest)
{
    size_t len = (size_t)fuzz_byte(rest) << 8;
    struct view piece = { 0 };

    len |= fuzz_byte(rest);
    view_take(rest, min_u64(len, rest->len), &piece);
    return fuzz_copy(piece);
}

static void drop_message(enum log_level level, const struct call_site *call_site,
                         const char *message)
{
    (void)level, (void)call_site, (void)message;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len)
{
    log_set_sink(drop_message);
    fuzz_one((struct view){ data, len });
    for (size_t i = 0; i < allocations.len / sizeof(void *); i++)
        free(((void **)allocations.data)[i]);
    builder_done(&allocations);
    return 0;
}
