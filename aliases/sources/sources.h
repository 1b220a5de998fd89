/* The services that know where a target is. They only report: whether an address may be connected
 * to is for the caller to decide. Each call returns 0 or -ENOMEM. */
#pragma once

#include "aliases/sources/query.h"

#define DNS_MAX_ADDRESSES 8

/* Host names from hosts have threads of their own, so they cannot hold up configured ones. */
enum worker_kind {
    WORKERS_DNS_CONFIGURED,
    WORKERS_DNS_HINTS,
    WORKERS_ISNS,
    WORKERS_SYSFS,
    WORKER_KINDS
};

struct sources {
    struct loop *loop;
    struct remote_pool *pool;
    const char *sysfs;
    struct query_table queries;
    struct workers *workers[WORKER_KINDS];
};

/* Items are struct netaddr, with the port of @host. */
int ask_dns(struct sources *sources, const struct endpoint *host, bool configured,
            struct asker *asker, answer_fn *answered);
/* Items are struct remote_target: all that the portal of @route offers to its initiator. */
int ask_send_targets(struct sources *sources, const struct route *route, struct asker *asker,
                     answer_fn *answered);
/* Items are struct remote_target, for the name @target, or for every target if it is empty. */
int ask_isns(struct sources *sources, const struct endpoint *server, const char *initiator,
             const char *target, struct asker *asker, answer_fn *answered);

/* One unit behind a Fibre Channel port that is online, as one of this machine's HBAs sees it. */
struct fc_path {
    uint64_t hba_wwpn, wwpn;
    uint32_t n_port_id;
    uint64_t lun;
    char sg_path[32]; /* empty, and @lun is void, in the entry that stands for the port itself */
};

/* Items are struct fc_path, for the port @wwpn, or for every port if it is 0. */
int ask_fc_ports(struct sources *sources, uint64_t wwpn, struct asker *asker, answer_fn *answered);
