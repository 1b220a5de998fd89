/* One connection that carries SCSI commands, over iSCSI or SG_IO. A link follows redirects while it
 * logs in, but never sends a command twice and never reconnects: after any fault it is down, and
 * its owner decides what comes next. */
#pragma once

#include "transports/remote/remote.h"

#define NO_PORTAL_GROUP (-1)

/* Each transport embeds this in the state of a connection. */
struct channel {
    struct link *link; /* NULL once it has parted from its link */
};

/* The bytes of a disk that a command may change, from @at up to @end. */
struct write_range {
    uint64_t at, end;
};

/* One command and its answer. It and its data are borrowed until @done runs. */
struct link_command {
    uint64_t lun;
    uint8_t cdb[16];
    uint8_t cdb_len;
    bool sends_data;
    uint8_t *data;
    uint32_t len_bytes;
    /* 0 for the device timeout, counted from when no older command is ahead of it. */
    uint32_t timeout_ms;
    bool changes;             /* it would do harm by running late */
    struct write_range range; /* where it would; everywhere, if that is not known */
    bool unrepeatable;        /* so the link is patient for as long as it can be */
    bool hurried;             /* may be set in flight: wait no longer than the device timeout */
    void (*done)(struct link_command *);

    bool answered;      /* otherwise it may or may not have run, and the link is down */
    bool unsent;        /* it is known not to have left, though */
    uint32_t waited_ms; /* for which it went unanswered */
    bool overrun;
    uint32_t moved_bytes;
    struct reply reply;
};

struct link_failure {
    struct remote_result result;
    bool by_peer; /* the other end closed, or turned us away, so it is not merely silent */
    bool try_without_security;
    bool lost_writes;         /* a command that changes something may still be on its way */
    struct write_range range; /* encloses that of each such command */
};

struct link {
    /* The owner zeroes the link and sets these. What they point to outlives it. */
    struct loop *loop;
    const struct remote_settings *settings;
    const struct route *route;
    uint32_t isid; /* 24 bits, which go with the settings' qualifier */
    bool for_discovery;
    bool was_up; /* this link, or the one that it stands in for */
    void (*up)(struct link *);
    /* Never from inside link_open() or link_send(). Commands in flight end after it. */
    void (*down)(struct link *);

    struct netaddr portal, address; /* what was asked for, and where redirects led */
    int portal_group;
    uint32_t max_transfer_bytes;
    bool window_closed; /* commands are waiting for the target to admit them */
    struct link_failure failure;

    const struct link_ops *ops;
    struct channel *channel; /* NULL while down */
    unsigned redirects;
    bool skips_security;
    struct deferred step;
};

/* Leads to @up, or to @down once a step has failed or taken too long. */
void link_open(struct link *link, const struct netaddr *portal);
/* Only while up. After a return of 0, @done runs once, later. The alternative is -ENOMEM. */
int link_send(struct link *link, struct link_command *command);
/* Ends it as a fault would. Only while up. */
void link_abort(struct link *link, const char *why);
/* Neither @up nor @down runs after this; commands in flight still end. Harmless while down. */
void link_close(struct link *link);

/* How long a TCP connection may take, and each answer to a login. */
uint32_t link_connect_timeout_ms(const struct remote_settings *settings);
uint32_t link_login_timeout_ms(const struct link *link);

/* For the transports. */
struct link_ops {
    /* Sets link->channel, or fills in link->failure and returns false. */
    bool (*open)(struct link *link);
    int (*send)(struct channel *channel, struct link_command *command);
    void (*abort)(struct channel *channel, const char *why);
    void (*close)(struct channel *channel);
};

extern const struct link_ops iscsi_link_ops, sg_link_ops;

bool link_covers(const struct link *link, const struct netaddr *address);
/* Fills in link->failure. Returns false, for the use of @open. */
PRINTF_LIKE(3)
bool link_set_failure(struct link *link, enum remote_failure kind, const char *format, ...);
/* The channel is gone, for the reason in link->failure. */
void link_lost(struct link *link);
