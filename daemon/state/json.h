/* Outside text and history rows in JSON. A function that makes a value returns NULL when out of
 * memory, which Jansson's own functions accept and pass on. */
#pragma once

#include "daemon/state/copies/copies.h"

#include <jansson.h>

/* For showing: valid UTF-8 with no control character, as text_escape() makes it. NULL gives null.
 */
json_t *json_shown(const char *text);
/* For getting any bytes back exactly, such as a path's: percent-encoded. */
json_t *json_exact(const char *text);
/* Undoes json_exact(). The caller frees the result; NULL if @value is not of that form. */
char *json_exact_text(const json_t *value);
/* The same for a member. Returns false if it is absent, or does not fit. */
bool json_exact_at(const json_t *object, const char *key, char *out, size_t size);

json_t *json_count(uint64_t value);
/* Members that are absent or of another type read as 0, "" and false. */
uint64_t json_count_at(const json_t *object, const char *key);
const char *json_text_at(const json_t *object, const char *key);
bool json_flag_at(const json_t *object, const char *key);

/* Takes over both values. Returns @array, or releases it and returns NULL on failure. */
json_t *json_appended(json_t *array, json_t *item);
/* The same, for adding the members of @more to @object. */
json_t *json_merged(json_t *object, json_t *more);

/* One entry of `xcopyctl jobs --json`. @bytes_before of what is done did not take its time. */
json_t *json_from_row(const struct copy_row *row, uint64_t bytes_before);
