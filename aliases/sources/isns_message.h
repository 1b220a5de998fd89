/* The payloads of the iSNS messages that a client needs (RFC 4171), built and read by libisns.
 * Callable from any thread. */
#pragma once

#include "transports/remote/remote.h"

#define ISNS_MAX_TARGETS 4096

/* These append to @out. A query for an empty @target asks for every target. */
void isns_build_query(const char *initiator, const char *target, struct builder *out);
void isns_build_registration(const char *initiator, struct builder *out);
/* A query that finds something only while that registration stands. */
void isns_build_registration_check(const char *initiator, struct builder *out);

/* Reads the attributes that follow the status in a query's response, and appends to @targets a
 * struct remote_target for each TCP portal. Returns 0, -EBADMSG or -E2BIG. */
int isns_parse_targets(struct view attributes, struct builder *targets);
/* Whether those attributes go beyond the query's key. The status does not always tell. */
bool isns_found_anything(struct view attributes);
