/* Shared by the two halves of a scan: finding the targets, and reading their units. */
#pragma once

#include "aliases/resolve/lookup.h"

struct scan {
    struct resolver *resolver;
    const struct array *array;
    uint16_t port;
    scan_done_fn *done;
    void *context;
    struct deferred step;
    bool incomplete;
    struct errmsg errmsg; /* the first reason why it is */
    struct builder listings;

    struct asker iscsi; /* portals, their host names, and iSNS */
    struct asker fc;
    struct timer grace;
    bool portal_answered, isns_answered;
    struct errmsg portal_errmsg, isns_errmsg;
    struct builder targets;  /* struct unit_address, each with LUN 0 */
    struct builder ports;    /* uint16_t: those that a portal has answered, or that ask iSNS */
    struct builder fc_paths; /* struct fc_path, one for each unit */

    uint16_t first_port; /* that the current target was first read through; 0 if it was not */
    size_t next_target, next_port, next_lun, next_fc_path, units_seen;
    struct builder luns; /* of the current target */
    struct unit_address where;
    bool was_admitted, was_refused;
    struct errmsg refusal;
    struct remote_request *request;
};

PRINTF_LIKE(2) void scan_miss(struct scan *scan, const char *format, ...);
/* Starts the second half. */
void scan_read_units(struct scan *scan);
void scan_finish(struct scan *scan);
