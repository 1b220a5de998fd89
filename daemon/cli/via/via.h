/* Private to this folder: one copy through one or more copy managers.
 *
 * via.c runs the stages in turn: setup.c logs in and learns the disks, distribution.c hands out the
 * ranges, and then it flushes, verifies and reports. All of them use manager.c and wire.c. */
#pragma once

#include "copyengine/rate_limit.h"
#include "daemon/cli/local_initiator.h"
#include "daemon/cli/transfer.h"
#include "daemon/cli/via/link_meter.h"
#include "daemon/cli/via/wire.h"

#define VIA_MAX_MANAGERS 64
#define COMMANDS_IN_FLIGHT 4

/* A unit that this host tries to log in to. */
struct peer {
    const char *name;
    struct locator locator;
    struct lookup *lookup;
    struct device *device; /* NULL if that failed */
    struct errmsg errmsg;
};

struct via_disk {
    struct peer peer;
    uint64_t at_bytes, size_bytes;
    uint32_t block_len;
};

enum manager_state {
    MANAGER_GONE,
    MANAGER_READY,
    MANAGER_RECOVERING /* its session broke, and with it went the aliases */
};

/* An EXTENDED COPY of one range; or, with no range, the CHANGE ALIASES of a recovery. */
struct manager_command {
    struct via *via;
    struct manager *manager; /* NULL unless it is in flight */
    struct extent range;
    struct builder list;
    struct io io;
    uint64_t sent_ns;
};

struct manager {
    struct peer peer;
    struct resolver *resolver;
    enum manager_state state;
    struct copy_limits limits;
    struct builder aliases;
    struct encoded_cscd cscds[2];
    unsigned interruptions; /* of its device, when the aliases were set */

    struct manager_command commands[COMMANDS_IN_FLIGHT];
    unsigned in_flight, failed_recoveries;
    uint8_t next_list_id;
    uint64_t command_bytes, bytes_done;
    bool may_still_write; /* a command of its went unanswered, and it was not heard of since */
};

struct via {
    struct local_initiator initiator;
    const struct options *options;
    const struct job_spec *spec;
    json_t **out;             /* as for run_via() */
    struct via_disk disks[2]; /* by enum login_role */
    struct manager managers[VIA_MAX_MANAGERS];
    size_t manager_count;
    uint64_t len_bytes, unit_bytes;
    bool overlaps; /* or may: then the commands go one at a time, in a safe order */

    struct extent_set *waiting; /* what no manager has done or has in hand */
    struct rate_limit rate_limit;
    unsigned in_flight;
    bool failed; /* for the reason in @errmsg */

    uint64_t bytes_done, bytes_verified, commands;
    uint64_t started_ns, ended_ns;
    bool flushed;
    struct copy *comparison; /* while it runs */
    struct copy_result compared;
    struct link_meter meter;
    struct timer tick;
    struct errmsg errmsg;
};

/* These run the loop until they are through, and return 0 or a negative errno with via->errmsg. */
int via_set_up(struct via *via);
int via_distribute(struct via *via);

/* Why a manager's command failed. */
struct errmsg via_explain(const struct via *via, const struct manager *manager,
                          const struct io *io);
/* Takes a manager out of use, and says so if there are others. With none the copy has failed. */
void via_retire(struct via *via, struct manager *manager, const struct errmsg *why);
struct manager *via_first_manager(struct via *via);
