/* What the files of the device server share: the server itself, and the lives of its objects.
 * Each file calls only those that come before it here; server.c comes last. */
#pragma once

#include "daemon/server/command_index.h"

/* The units of one configuration. */
struct unit_table {
    struct config *config;
    struct unit **by_number; /* with gaps */
    size_t number_limit;
    struct unit **by_serial; /* config->lun_count of them, sorted */
    /* What a host finds at LUN 0 if the disk there is not for it. */
    struct unit *stand_in;
};

struct server {
    struct services *services;
    struct target *target;
    struct command_index index;
    struct unit_table units;
    TAILQ_HEAD(, nexus) nexuses;

    TAILQ_HEAD(, command) commands; /* every one that has not ended */
    uint64_t abort_count;
    TAILQ_HEAD(, abort_wait) abort_waits;
    TAILQ_HEAD(, pending_tmf) tmfs;

    struct wait_group opening_units; /* whose first attempt to open the disk has not ended */
    struct wait_group users;         /* the nexuses, and the target while it closes */
    void (*unit_changed)(void *context);
    void *listener;
    void (*closed)(void *context);
    void *closed_context;
};

/* attention.c */

static inline bool is_reset_attention(uint16_t code)
{
    return code >> 8 == ASC_POWER_ON_OR_RESET >> 8;
}

/* unit.c */

/* Takes its own reference to @lun. */
int unit_new(struct server *server, struct lun *lun, struct unit **out, struct errmsg *errmsg);
struct unit *unit_ref(struct unit *unit);
void unit_unref(struct unit *unit);
void unit_serial_from_naa(const uint8_t *naa, char serial[UNIT_SERIAL_LEN + 1]);

/* unit_table.c */

/* Of the LUNs that were prepared for @config. Takes over, from the server's present table, the
 * units that stay, and changes none of them. @units needs unit_table_done() whatever the result. */
int unit_table_build(struct server *server, struct config *config, struct unit_table *units,
                     struct errmsg *errmsg);
void unit_table_done(struct unit_table *units);
struct unit *unit_table_at(const struct unit_table *units, size_t number);
/* @serial has UNIT_SERIAL_LEN characters, and needs no terminator. */
struct unit *unit_table_by_serial(const struct unit_table *units, const char *serial);
/* The unit that a host with @rights finds at @number, or NULL. */
struct unit *unit_table_visible(const struct unit_table *units, const struct rights *rights,
                                size_t number);

/* nexus.c */

struct nexus *nexus_ref(struct nexus *nexus);
void nexus_unref(struct nexus *nexus);
enum right nexus_right_to(const struct nexus *nexus, const struct unit *unit);
struct itl_nexus *nexus_find_itl(const struct nexus *nexus, size_t number);
/* Finds or makes it; NULL when out of memory. The reference is the nexus's. */
struct itl_nexus *nexus_open_itl(struct nexus *nexus, struct unit *unit);
/* Ends its RESERVE(6) and drops the nexus's reference. The next command opens a new one. */
void itl_close(struct itl_nexus *itl);
void nexus_close_itls(struct nexus *nexus);
void itl_unref(struct itl_nexus *itl);

/* uses.c */

/* Aborts it unless the present configuration allows it. */
void command_enforce_rights(struct command *command);

/* command.c */

void nexus_command(void *context, struct task *task);

/* task_management.c */

void nexus_manage(void *context, struct tmf *tmf);
/* Hands back the nexus's unanswered functions. What they began goes on. */
void nexus_disown_tmfs(struct nexus *nexus);

/* target_ops.c */

extern const struct target_ops server_target_ops;
