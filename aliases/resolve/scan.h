/* One walk over an array: its targets, their units (REPORT LUNS), and each one's VPD page 83h. */
#pragma once

#include "aliases/resolver.h"

#define SCAN_MAX_TARGETS 1024
#define SCAN_MAX_UNITS 8192
#define SCAN_MAX_LISTINGS (4 * (size_t)SCAN_MAX_UNITS)

/* A unit on an iSCSI target, or behind a Fibre Channel port if @wwpn is set. */
struct unit_address {
    char target[ISCSI_NAME_SIZE];
    struct netaddr portal;
    uint64_t wwpn;
    uint64_t lun;
    uint16_t port; /* the initiator port that it was seen through; 0 for whichever works first */
};

struct listing {
    struct designator designator;
    struct unit_address where;
};

/* Append a uint64_t for each LUN, or a struct listing for each designator that names the unit
 * itself. Both return false if the data is malformed or cut short. */
bool scan_parse_luns(struct view data, struct builder *luns);
bool scan_parse_page(struct view page, const struct unit_address *where, struct builder *listings);

struct scan;

/* @listings are the callee's. @errmsg is NULL if nothing of the array stayed hidden. */
typedef void scan_done_fn(void *context, struct builder listings, const struct errmsg *errmsg);

/* Uses initiator port @port, or each one if it is 0, as an array may show each other units. Returns
 * NULL when out of memory; otherwise @done runs once, later. A scan must be abandoned before the
 * fabric is replaced. */
struct scan *scan_start(struct resolver *resolver, const struct array *array, uint16_t port,
                        scan_done_fn *done, void *context);
/* Accepts NULL. */
void scan_abandon(struct scan *scan);
