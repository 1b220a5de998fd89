/* A disk's identity in JSON, as the database keeps it and as it is shown. */
#pragma once

#include "daemon/state/json.h"
#include "transports/device/identity.h"

/* An object; NULL when out of memory. */
json_t *identity_to_json(const struct identity *identity);
/* Reads its members from any object, also from a disk of a job that format 1 saved. Returns false
 * if they are damaged. */
bool identity_from_json(const json_t *json, struct identity *out);

/* An array of texts; NULL when out of memory. */
json_t *designators_to_json(const struct identity *identity);
