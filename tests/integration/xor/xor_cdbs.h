/* The XOR commands as a host writes them, and the plain XOR that the tests compare with. */
#pragma once

#include "tests/lib/host/disk_model.h"
#include "tests/lib/host/host.h"

#include <stdlib.h>
#include <string.h>

#define FUA 0x08
#define DISABLE_WRITE 0x04
#define INTDATA 0x04

/* Each value is the opcode of the short form, then the service action of the long one. */
enum xor_kind {
    XDWRITE = 0x5004,
    XPWRITE = 0x5106,
    XDREAD = 0x5203,
    XDWRITEREAD = 0x5307,
    REBUILD = 0x8101,
    REGENERATE = 0x8202,
};

struct extent {
    const struct disk *disk; /* exported as disk->lun */
    uint64_t lba;
    uint32_t blocks;
};

/* Another disk: by descriptor in the long forms, and by alias value in the short ones. */
struct other {
    const uint8_t *cscd;
    uint64_t alias;
    uint64_t lba;
};

size_t extent_len(struct extent extent);
uint8_t *extent_model(struct extent extent);
void xor_bytewise(uint8_t *target, const uint8_t *source, size_t len);
uint8_t *copy_of(const uint8_t *data, size_t len);
/* An E6h descriptor, which the test may change. */
uint8_t *cscd_of_alias(uint64_t alias, uint16_t lun);

/* XDWRITE, XPWRITE, XDREAD or XDWRITEREAD, of 10 or 32 bytes. @out or @in may be NULL. */
struct initiator_command plain(enum xor_kind kind, size_t cdb_len, uint8_t flags,
                               struct extent extent, const uint8_t *out, uint8_t *in);

/* XDWRITE EXTENDED, of 16, 32 or 64 bytes. */
struct initiator_command extended(size_t cdb_len, uint8_t flags, struct extent extent,
                                  struct other secondary, const uint8_t *data);

/* What a successful XDWRITE EXTENDED does to the two models. */
void model_extended(struct extent extent, uint8_t *parity, const uint8_t *data);

struct source_set {
    const struct other *sources;
    size_t count, pad;
    const uint8_t *intermediate;
};

void set_source_list_len(struct initiator_command *command, size_t len);

/* REBUILD or REGENERATE, of 16 or 32 bytes. */
struct initiator_command from_sources(enum xor_kind kind, size_t cdb_len, uint8_t flags,
                                      struct extent extent, struct source_set set);

#define SOURCES(...)                                                  \
    ((struct source_set){ .sources = (struct other[]){ __VA_ARGS__ }, \
                          .count = COUNT_OF(((struct other[]){ __VA_ARGS__ })) })

/* XDREAD of @extent returns @wanted. */
void assert_xdread(struct initiator *host, size_t cdb_len, struct extent extent,
                   const uint8_t *wanted);
/* XDREAD of @extent is refused, as no result is retained. */
void assert_nothing_kept(struct initiator *host, struct extent extent);
