/* What the files of the device server share: the server itself, and the lives of its objects. */
#pragma once

#include "daemon/server/command_table.h"

#define ASC_INVALID_MESSAGE 0x4900

/* The units of one configuration. */
struct inventory {
    struct config *config;
    struct unit **by_number; /* with gaps */
    size_t number_limit;
    struct unit **by_serial; /* config->lun_count of them, sorted */
    /* What a host finds at LUN 0 if the disk there is not for it. */
    struct unit *stand_in;
};

/* A call to make later, for someone outside the server. */
struct notice {
    struct deferred call;
    void (*run)(void *context);
    void *context;
};

struct server {
    struct services *services;
    struct target *target;
    struct command_table table;
    struct inventory inventory;
    struct lun_config stand_in_config;
    TAILQ_HEAD(, nexus) nexuses;

    TAILQ_HEAD(, entry) entries;  /* every command that has not ended */
    TAILQ_HEAD(, entry) aborting; /* aborted, and not told yet */
    struct deferred reaper;
    uint64_t abort_count;
    TAILQ_HEAD(, stop) stops;
    TAILQ_HEAD(, request) requests; /* task management functions that are not answered yet */

    size_t unsettled_units;
    struct notice settled, closed;
};

/* server.c */

/* Makes the calls that server_await_units() and server_close() owe, if their time has come. */
void server_review(struct server *server);

/* inventory.c */

/* Takes over, from the server's present inventory, the units that stay. Changes none of them. */
int inventory_build(struct server *server, struct config *config, struct inventory *out,
                    struct errmsg *errmsg);
void inventory_done(struct inventory *inventory);
struct unit *inventory_unit(const struct inventory *inventory, size_t number);
/* @serial has UNIT_SERIAL_LEN characters, and needs no terminator. */
struct unit *inventory_unit_by_serial(const struct inventory *inventory, const char *serial);
/* The unit that a host with @rights finds at @number, or NULL. */
struct unit *inventory_unit_for(const struct inventory *inventory, const struct rights *rights,
                                size_t number);

/* unit.c */

int unit_new(struct server *server, struct config *config, const struct lun_config *lun,
             struct unit **out, struct errmsg *errmsg);
struct unit *unit_ref(struct unit *unit);
void unit_unref(struct unit *unit);
void unit_serial_from_naa(const uint8_t *naa, char serial[UNIT_SERIAL_LEN + 1]);
struct designator unit_vendor_designator(const struct unit *unit);
/* For every nexus but @except, which may be NULL. */
void unit_raise_attention(struct unit *unit, const struct nexus *except, uint16_t code);
/* The state after a reset, apart from what the command families keep. */
void unit_reset(struct unit *unit);

/* nexus.c */

extern const struct target_ops server_target_ops;

struct nexus *nexus_ref(struct nexus *nexus);
void nexus_unref(struct nexus *nexus);
enum right nexus_right_to(const struct nexus *nexus, const struct unit *unit);
/* NULL if the host finds no unit at @lun. */
struct unit *nexus_find_unit(const struct nexus *nexus, uint64_t lun);
/* Ends the nexus's RESERVE(6)s, and lets go of all that it has on the units. */
void nexus_close_itls(struct nexus *nexus);

/* I_T_L nexus.c */

static inline bool is_reset_attention(uint16_t code)
{
    return code >> 8 == ASC_POWER_ON_OR_RESET >> 8;
}

struct itl_nexus *nexus_find_itl(const struct nexus *nexus, size_t number);
/* Finds or makes it; NULL when out of memory. The reference is the nexus's. */
struct itl_nexus *nexus_open_itl(struct nexus *nexus, struct unit *unit);
void itl_close(struct itl_nexus *itl);
void itl_unref(struct itl_nexus *itl);
/* Removes the most urgent unit attention, and returns its code; ASC_NONE if there is none. */
uint16_t itl_take_attention(struct itl_nexus *itl);

/* management.c */

void nexus_manage(struct nexus *nexus, struct tmf *tmf);
/* Hands back the nexus's unanswered requests. What they began goes on. */
void nexus_disown_requests(struct nexus *nexus);
