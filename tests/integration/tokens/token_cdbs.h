/* The token commands as a host writes them. */
#pragma once

#include "tests/lib/host/disk_model.h"
#include "tests/lib/host/host.h"

#include <stdlib.h>
#include <string.h>

#define IMMED 0x01
#define RTV 0x02
#define DEL_TKN 0x02

#define STATE_DONE 0x01
#define STATE_FAILED 0x02
#define STATE_PARTIAL 0x03
#define STATE_BACKGROUND 0x12
#define STATE_ABORTED 0x60

struct range {
    uint64_t lba;
    uint32_t blocks;
};

struct ranges {
    const struct range *items;
    size_t count;
};

#define RANGES(...)                                    \
    ((struct ranges){ (struct range[]){ __VA_ARGS__ }, \
                      COUNT_OF(((struct range[]){ __VA_ARGS__ })) })

/* The well-known token that stands for zeros. */
extern const uint8_t zero_token[512];

/* The command's parameter list, which the test may change. */
uint8_t *list_of(struct initiator_command command);
uint32_t list_id_of(struct initiator_command command);
void set_list_len(struct initiator_command *command, size_t len);
/* POPULATE TOKEN and WRITE USING TOKEN, each with a new list identifier. */
struct initiator_command populate(uint16_t lun, uint8_t flags, struct ranges ranges);
struct initiator_command write_using(const uint8_t *token, uint64_t offset, uint16_t lun,
                                     uint8_t flags, struct ranges ranges);

struct information {
    uint8_t state, status;
    uint64_t blocks;
    const uint8_t *sense;
    const uint8_t *token; /* NULL if none */
};

/* RECEIVE ROD TOKEN INFORMATION about @command, checked for what Windows asserts of every reply. */
struct information information_on(struct initiator *host, struct initiator_command command);

/* Asks until the command no longer runs in the background. */
struct information await_ending(struct initiator *host, struct initiator_command command);
/* These two run a POPULATE TOKEN to its end, and return the token. */
const uint8_t *token_from(struct initiator *host, struct initiator_command command);
const uint8_t *make_token(struct initiator *host, uint16_t lun, struct ranges ranges);

/* Uses the token for no blocks at all, which shows whether it is accepted. */
struct initiator_result try_token(struct initiator *host, uint16_t lun, const uint8_t *token);

/* WRITE (10) of new data, which goes into the model too. */
struct initiator_command plain_write(const struct disk *disk, struct range range);
