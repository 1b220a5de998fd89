/* A disk's identity as it is kept in the database. */
#pragma once

#include "daemon/state/json.h"
#include "transports/device/identity.h"

/* An object; NULL when out of memory. */
json_t *identity_to_json(const struct identity *identity);
/* Reads its members from any object, also from a disk of a job that format 1 saved. Returns false
 * if they are damaged. */
bool identity_from_json(const json_t *json, struct identity *out);
