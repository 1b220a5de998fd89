/* An iSCSI array that misbehaves on cue. Every LUN of it, under any target name, is one disk in
 * memory with 512-byte blocks. It runs on threads of its own, and shares no code with our target.
 * Its replies are those of a thin disk that knows XPWRITE, unless a rule says otherwise. */
#pragma once

#include "transports/scsi/bytes.h"

#define SCRIPTED_BLOCKS 131072
#define SCRIPTED_MAX_TRANSFER_BLOCKS 512
#define SCRIPTED_FOREVER UINT32_MAX
#define BYTES(...) \
    ((struct view){ (const uint8_t[]){ __VA_ARGS__ }, sizeof((uint8_t[]){ __VA_ARGS__ }) })
/* Text with its NUL bytes, the last one included. */
#define KEYS(text) ((struct view){ (const uint8_t *)(text), sizeof(text) })

struct scripted;

enum scripted_act {
    ACT_ANSWER,      /* with the rule's status, sense and data, without running the command */
    ACT_SHORT,       /* GOOD, with half the data and a residual */
    ACT_SHORT_QUIET, /* GOOD, with half the data and no residual */
    ACT_GAP,         /* GOOD, without the second quarter of the data */
    ACT_OVERFLOW,    /* GOOD, with an overflow residual */
    ACT_FLOOD,       /* sends more data than was asked for */
    ACT_RUN_AND_DROP,
    ACT_PINHOLE, /* GOOD, without the second block of the data */
    /* With the rest, the command does not run. */
    ACT_IGNORE,         /* never answers, though it answers pings */
    ACT_ASK_LOGOUT,     /* in place of an answer */
    ACT_TARGET_FAILURE, /* in the Response field, beside a status of 0 */
    ACT_ASK_TOO_MUCH,   /* an R2T for 4 GiB */
};

/* The newest rule that fits a command decides. Its bytes are copied. */
struct scripted_rule {
    struct view cdb; /* how the CDB begins */
    uint32_t times;  /* 0 for once */
    unsigned skip;   /* lets that many pass first */
    uint16_t port;   /* only through the portal with this port */
    bool spares_first_session;
    enum scripted_act act;
    uint8_t status;
    uint32_t sense_code; /* 0xKKAAQQ: CHECK CONDITION with fixed sense */
    struct view sense;   /* or with these bytes */
    struct view data;
};

struct scripted_portal {
    uint16_t group;
    uint32_t window;       /* commands that it admits at once; 0 for 128 */
    uint16_t login_status; /* 0x0101 with "TargetAddress=..." in @keys redirects */
    struct view keys;      /* added to its login replies; must outlive it */
    const char *target;    /* what it answers SendTargets with; if NULL, it hangs up */
    bool skips_security;   /* lets a login in at once, as if it had been asked to */
    bool prefers_chap;     /* takes up CHAP if it is offered, but does not insist on it */
    bool dribbles;         /* sends its login replies in pieces */
    bool wants_r2t;        /* asks for a write's data, but does not wait for it */
};

struct scripted_seen {
    unsigned count;
    uint8_t cdb[16], data[128]; /* of the last one */
    uint16_t lun;               /* the first two bytes of its field */
};

struct scripted *scripted_start(void);
void scripted_stop(struct scripted *array);
/* Listens on a free port of 127.0.0.1, and returns "ADDRESS:PORT". */
const char *scripted_listen(struct scripted *array, struct scripted_portal portal);
void scripted_add(struct scripted *array, struct scripted_rule rule);
#define SCRIPT(array, ...) scripted_add(array, (struct scripted_rule){ __VA_ARGS__ })
void scripted_clear(struct scripted *array);

/* To be touched only while no command is in flight. */
uint8_t *scripted_disk(struct scripted *array);
struct scripted_seen scripted_seen(struct scripted *array, uint8_t opcode);
unsigned scripted_logins(struct scripted *array);
/* Of the login with that number, counted from 0. */
uint64_t scripted_isid(struct scripted *array, unsigned login);

/* One command without iSCSI, for a stand-in of the sg driver. */
struct scripted_command {
    uint8_t cdb[16];
    uint8_t *data;
    size_t len;
    bool sends_data;
    uint16_t port, lun;
    bool on_first_session;

    enum scripted_act act;
    uint8_t status, sense[252];
    size_t sense_len, data_len;
};

void scripted_execute(struct scripted *array, struct scripted_command *command);
