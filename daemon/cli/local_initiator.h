/* What xcopyctl needs to be an initiator itself, with --standalone or --via: a loop, an engine, the
 * logins from the command line, and a resolver for each target. It owns them all, and catches
 * SIGINT and SIGTERM while it is open. */
#pragma once

#include "aliases/resolver.h"
#include "copyengine/engine.h"
#include "daemon/cli/options.h"

enum login_role {
    LOGIN_SOURCE,
    LOGIN_DESTINATION,
    LOGIN_MANAGER,
    LOGIN_ROLES
};

struct local_initiator {
    struct loop *loop;
    struct buffer_pool *buffers;
    struct engine *engine;
    /* Optional. Told of the first SIGINT or SIGTERM; a second one ends the program. */
    void (*on_interrupt)(struct local_initiator *initiator);
    bool interrupted;

    char name[ISCSI_NAME_SIZE];
    uint32_t timeout_ms;
    struct chap chap[LOGIN_ROLES], mutual_chap[LOGIN_ROLES];
    struct resolver *resolvers[MAX_LISTED + 2];
    size_t resolver_count;
};

/* Reads the secrets. Returns EXIT_DONE, or reports why not and returns another exit status. */
int local_initiator_open(struct local_initiator *initiator, const struct options *options);
/* Every device, look-up and copy must be gone. */
void local_initiator_close(struct local_initiator *initiator);

/* The connections of a look are kept for the job, which saves it the logins. This is
 * local_initiator_reach(), but the resolver outlasts the initiator, and later ones reach the target
 * through it. Only the last four are kept, so any before those must be out of use. */
struct resolver *local_initiator_reach_and_keep(struct local_initiator *initiator,
                                                const struct locator *locator,
                                                enum login_role role);
/* An NBD server may serve one client and then end, as qemu-nbd does by default, and its connection
 * lasts only as long as the device. This keeps @device open for as long as @resolver is kept. */
void local_initiator_keep_device(const struct resolver *resolver, struct device *device);
/* For the end of the program, when no initiator is open. */
void local_initiator_drop_kept(void);

/* Whether this host could reach it with no configuration. */
bool is_self_contained(const struct locator *locator);
bool host_has_fibre_channel(void);
/* Returns 0, -EINVAL if only a daemon could find the device, or -ENODEV. */
int local_initiator_check_reach(const struct locator *locator, struct errmsg *errmsg);
/* A resolver for that one target, so that no other is sent its secret or taken for it. The
 * initiator owns it. NULL when out of memory. */
struct resolver *local_initiator_reach(struct local_initiator *initiator,
                                       const struct locator *locator, enum login_role role);
/* Frees one early, when its devices and look-ups are gone. Accepts NULL. */
void local_initiator_release(struct local_initiator *initiator, struct resolver *resolver);

/* Runs the loop until the device is open, or a signal has come. @resolver is NULL if memory ran
 * out. Returns 0 or a negative errno. */
int local_initiator_look_up(struct local_initiator *initiator, struct resolver *resolver,
                            const struct locator *locator, struct open_options options,
                            struct device **out, struct errmsg *errmsg);
/* Submits @io, and runs the loop until it has ended. */
void device_await(struct device *device, struct io *io);
