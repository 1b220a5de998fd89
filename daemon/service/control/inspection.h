/* What `xcopyctl info`, `discover` and the guards ask about a disk, answered alike in the daemon
 * and with --standalone. It only reads, takes no lock, and hands the bytes on unparsed: they are
 * untrusted, and making sense of them is left to xcopyctl.
 *
 * The request has "name", and may have "sighting" (see file_describe_path()), "patience_ms",
 * "details" and "extents", a list of [offset, length]. The result has the members of `info --json`
 * that the disk itself reports, its "identity", and the extents' bytes, one after another, as its
 * "payload". "lengths" says how many each has, as it is cut to the disk. One that cannot be read
 * has none, and the first reason is in "read_error".
 *
 * With "keep_ms", the device stays open for that long, for the job that is to follow: an NBD server
 * may end with its first client. A request with "release" only ends that early, and fails. */
#pragma once

#include "aliases/resolver.h"
#include "daemon/state/json.h"

#define INSPECTION_MAX_EXTENTS 64
#define INSPECTION_MAX_BYTES MIB

struct inspection;
struct services;

/* @result is the callee's. It is NULL on failure, with @error as in struct lookup_result, or
 * -ETIMEDOUT or -ECANCELED. @device is lent for the call. */
typedef void inspected_fn(void *context, json_t *result, const struct device *device, int error,
                          const struct errmsg *errmsg);

struct inspection_env {
    struct loop *loop;
    struct resolver *resolver;
    struct services *services; /* whose LUNs it finds; NULL in --standalone */
    inspected_fn *done;
    void *context;
};

/* NULL when out of memory. Otherwise @env->done runs once, later, and the inspection is then gone.
 */
struct inspection *inspection_start(const struct inspection_env *env, json_t *request);
/* Asks for an early end. */
void inspection_cancel(struct inspection *inspection);

/* Closes the devices that are kept. */
void inspections_release_all(void);

/* The result of a "discover" request: the "initiators" of @fabric, and the "targets", each with its
 * "name", its "devices" and perhaps an "error". */
json_t *describe_offered_targets(const struct fabric *fabric, const struct offered_target *targets,
                                 size_t count);
