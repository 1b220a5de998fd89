/* Units on other arrays, over iSCSI or SG_IO: pooled sessions, deadlines, retries, failover.
 * Nothing here decides what may be connected to; it uses the routes that it is given. */
#pragma once

#include "transports/device/device.h"
#include "transports/support/netaddr.h"

#define SECRET_SIZE 256
#define INTERFACE_NAME_SIZE 16
/* What has to be percent-encoded for a target's name to stand in a URL. */
#define URL_RESERVED "%/@?"

struct chap {
    char user[SECRET_SIZE]; /* empty for none */
    char secret[SECRET_SIZE];
};

enum route_kind {
    ROUTE_ISCSI,
    ROUTE_SG
};

/* One way to a target. */
struct route {
    enum route_kind kind;
    uint16_t port; /* our relative initiator port; the ISID derives from it */
    char array[ARRAY_NAME_SIZE];
    /* The box, as far as we know it: the array's name if the array lists this portal or WWPN,
     * otherwise the address. Sessions and devices are never shared between two of them. */
    char subsystem[ARRAY_NAME_SIZE];

    char initiator[ISCSI_NAME_SIZE];
    char interface[INTERFACE_NAME_SIZE]; /* empty for any */
    char target[ISCSI_NAME_SIZE];
    struct netaddr portal;
    struct chap chap, mutual_chap;
    bool header_digest; /* insist on them; otherwise the target decides */

    uint64_t wwpn;
    char sg_path[32]; /* the unit's /dev/sgN */
};

struct remote_pool;

struct remote_settings {
    uint32_t device_timeout_ms;
    /* Keeps the ISIDs of two processes with one initiator name apart. The daemon's is the same
     * after a restart, so that its logins end the sessions that it left behind. */
    uint16_t isid_qualifier;
    /* A predecessor may have left writes in any session with that qualifier. They are all ended
     * before a target is read or written; see reinstatement.c. */
    bool takes_over;
    /* Whether @address belongs to @array at this moment. Asked before every connection, so it
     * also decides which redirects the pool follows by itself. */
    bool (*covers)(void *context, const char *array, const struct netaddr *address);
    void *context;
    uint32_t idle_ms;   /* how long a session that nothing uses stays open; 0 for a minute */
    uint32_t trust_ms;  /* a disk that was quiet for longer is probed before use; 0 for 5 s */
    uint32_t linger_ms; /* how long a lost write may stay on its way; 0 for two minutes */
};

/* NULL when out of memory. Makes the process ignore SIGPIPE, which libiscsi can raise. */
struct remote_pool *remote_pool_new(struct loop *loop, const struct remote_settings *settings);
void remote_pool_set_timeout(struct remote_pool *pool, uint32_t device_timeout_ms);
/* Ends the sessions whose addresses @covers no longer allows. */
void remote_pool_recheck(struct remote_pool *pool);
/* Every device and request must be gone. Closes the sessions without blocking. */
void remote_pool_free(struct remote_pool *pool);

enum remote_failure {
    REMOTE_OK,
    REMOTE_NO_CONNECTION,
    REMOTE_NOT_ISCSI, /* a server of another protocol answers there */
    REMOTE_NO_TARGET, /* something answers there, but not to this name */
    REMOTE_REFUSED,
    REMOTE_REDIRECTED, /* to an address outside the array, which was not connected to */
    REMOTE_NO_UNIT,
    REMOTE_BAD_UNIT, /* it is there, but its answers make no sense or it is not ready */
    REMOTE_NO_MEMORY,
};

struct remote_result {
    enum remote_failure failure;
    struct errmsg errmsg;
    struct netaddr redirect;
    uint16_t login_status;     /* with which the target refused us, or 0 */
    bool is_reserved;          /* it failed since a reservation forbids even the probe */
    struct device *device;     /* the callee's to unref */
    const struct route *route; /* the one in use; valid during the callback */
};

struct remote_target {
    char name[ISCSI_NAME_SIZE];
    struct endpoint portal;
};

struct remote_request;
typedef void remote_opened_fn(void *context, const struct remote_result *result);
/* One entry for each pair of target and portal; valid during the callback. */
typedef void remote_targets_fn(void *context, const struct remote_result *result,
                               const struct remote_target *targets, size_t count);

/* Opens a unit of any type through the first of @routes that works, trying each once; later it
 * fails over among them. All lead to one target in one subsystem, and are copied. A unit that was
 * opened before and is still connected costs no network traffic.
 *
 * Both calls return NULL when out of memory. Otherwise the callback runs once, later. */
struct remote_request *remote_open(struct remote_pool *pool, const struct route *routes,
                                   size_t count, uint64_t lun, remote_opened_fn *opened,
                                   void *context);
/* SendTargets=All in a discovery session. */
struct remote_request *remote_discover(struct remote_pool *pool, const struct route *route,
                                       remote_targets_fn *found, void *context);
/* @reply is NULL unless the result is REMOTE_OK, which any status is. Valid during the callback. */
typedef void remote_reply_fn(void *context, const struct remote_result *result,
                             const struct reply *reply, struct view data);
/* Sends one command that only returns data, such as REPORT LUNS or INQUIRY, to a LUN that is not
 * probed and need not exist. It may be sent more than once. Routes and returns are as for
 * remote_open(). */
struct remote_request *remote_ask(struct remote_pool *pool, const struct route *routes,
                                  size_t count, uint64_t lun, struct view cdb, uint32_t max_len,
                                  remote_reply_fn *answered, void *context);
/* The callback will not run. */
void remote_abandon(struct remote_request *request);

/* Has the unit behind @device, which came from remote_open(), probed again before its next use or
 * opening. */
void remote_doubt(struct device *device);
