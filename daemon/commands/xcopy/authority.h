/* Which devices a host may use through us. We act with more rights than our caller, so every
 * device is judged by the caller's: a disk that we export by its rights to that LUN and by the
 * LUN's reservations, whatever name it goes by, and any other by its rights to the array. */
#pragma once

#include "daemon/commands/xcopy/operation.h"

#define ROUTE_GRANTS 4

/* Arrays that a look-up may visit because the host has rights to a LUN on them. */
struct route_grants {
    char arrays[ROUTE_GRANTS][ARRAY_NAME_SIZE];
    size_t count;
};

/* One of our own units, if @locator names it by our target name or its own designator. */
struct unit *authority_own_unit(const struct command *command, const struct locator *locator);
/* Judges what can be judged before any connection is made. */
enum access_decision authority_check_name(struct command *command, const struct locator *locator,
                                          bool write, struct route_grants *grants);
bool authority_may_visit(const struct command *command, const struct route_grants *grants,
                         const char *array, bool write);
/* The final word, on the device that the look-up found. A LUN whose disk may be that device adds
 * its restrictions and none of its rights; if that is why it is refused, *@doubt is the LUN's disk.
 */
enum access_decision authority_check_device(struct command *command, const struct device *device,
                                            bool write, bool *exported, struct device **doubt);
