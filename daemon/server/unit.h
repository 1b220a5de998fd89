/* Logical units, the hosts' nexuses, and the state that one nexus has on one unit. */
#pragma once

#include "daemon/luns/lun.h"
#include "daemon/server/abort.h"
#include "daemon/server/reservations/reservations.h"
#include "daemon/server/rights.h"
#include "daemon/server/server.h"
#include "daemon/server/task_set.h"

#define VENDOR "XCOPYD  "
#define VENDOR_LEN 8
#define UNIT_SERIAL_LEN (2 * (size_t)NAA6_LEN)
#define ATTENTIONS_MAX 16
#define ITLS_PER_PAGE 256

/* An I_T nexus: one session of a host. */
struct nexus {
    TAILQ_ENTRY(nexus) link;
    struct server *server;
    struct session_info info;
    bool lost; /* it outlives its session while a background command of its runs */

    /* The rest is the server's own. */
    unsigned references;
    struct session *session;
    struct rights rights;
    bool luns_changed; /* a unit attention that any one unit reports */
    struct itl_nexus **pages[(LUN_NUMBER_MAX + 1) / ITLS_PER_PAGE]; /* by LUN */
    struct abort_wait commands_left;                                /* once it is lost */
};

/* All that a host can change with MODE SELECT. The defaults are zeros. */
struct mode_settings {
    bool descriptor_sense; /* control mode page: D_SENSE */
    bool write_protected;  /* and SWP */
    bool xor_disabled;     /* XOR control mode page */
};

/* A LUN as hosts see it. Its unit table and its I_T_L nexuses keep it alive, so it can outlast the
 * reload that removes it. */
struct unit {
    struct server *server;
    struct lun *lun;
    const struct lun_config *config; /* the LUN's */
    struct designator designator;
    struct reservations *reservations;
    struct mode_settings mode;

    /* The rest is the server's own. */
    unsigned references;
    char serial[UNIT_SERIAL_LEN + 1];
    TAILQ_HEAD(, itl_nexus) itls;
    struct task_set task_set;
};

/* Made by the nexus's first command to the unit. Lives as long as any command that refers to it. */
struct itl_nexus {
    struct nexus *nexus;
    struct unit *unit;
    /* Each belongs to one command set, which empties it in its forget(). */
    struct alias_list *aliases;
    LIST_HEAD(, listed_copy) copies; /* newest first */
    size_t copies_running, copies_ended;
    TAILQ_HEAD(, xor_result) xor_results; /* in the order in which they were kept */

    /* The rest is the server's own. */
    TAILQ_ENTRY(itl_nexus) link;
    unsigned references;
    enum right right;
    uint16_t attentions[ATTENTIONS_MAX];
    size_t attention_count;
};

static inline bool unit_has_medium(const struct unit *unit)
{
    return unit->config->device != NULL;
}

/* Call it when the unit has become reserved or write protected; see server_listen(). */
void unit_announce_change(const struct unit *unit);

/* By its configuration, by its disk, or by a host's MODE SELECT. */
static inline bool unit_is_write_protected(const struct unit *unit)
{
    return unit->config->read_only || unit->lun->disk->read_only || unit->mode.write_protected;
}

/* Iteration: pass NULL for the first; NULL comes back after the last. */
struct unit *server_next_unit(struct server *server, struct unit *unit);
struct nexus *server_next_nexus(struct server *server, struct nexus *nexus);
struct itl_nexus *unit_next_itl(struct unit *unit, struct itl_nexus *itl);

struct unit *server_find_unit(struct server *server, uint64_t lun);
/* By any designator that the unit itself reports in VPD page 83h. */
struct unit *server_find_unit_by_designator(struct server *server,
                                            const struct designator *designator);
/* NULL if the host finds no unit at @lun. */
struct unit *nexus_find_unit(const struct nexus *nexus, uint64_t lun);

struct designator unit_vendor_designator(const struct unit *unit);
/* What TEST UNIT READY answers. */
struct scsi_result unit_readiness(const struct unit *unit);

/* Queues a unit attention for that nexus on that unit. */
void itl_raise_attention(struct itl_nexus *itl, uint16_t code);
/* For every nexus but @except, which may be NULL. */
void unit_raise_attention(struct unit *unit, const struct nexus *except, uint16_t code);
/* Removes the most urgent unit attention, and returns its code; ASC_NONE if there is none. */
uint16_t itl_take_attention(struct itl_nexus *itl);
