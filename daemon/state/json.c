#include "daemon/state/json.h"

#include "transports/support/text.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

static json_t *json_encoded(const char *text, bool is_exact)
{
    size_t size = 4 * strlen(text) + 8;
    char *encoded = malloc(size);
    if (!encoded)
        return NULL;
    if (is_exact)
        text_percent_encode(encoded, size, text, "%");
    else
        text_escape(encoded, size, text);
    json_t *value = json_string(encoded);
    free(encoded);
    return value;
}

json_t *json_shown(const char *text)
{
    return text ? json_encoded(text, false) : json_null();
}

json_t *json_exact(const char *text)
{
    return json_encoded(text, true);
}

char *json_exact_text(const json_t *value)
{
    const char *encoded = json_string_value(value);
    char *text = encoded ? strdup(encoded) : NULL;
    if (text && text_percent_decode(text, strlen(encoded) + 1, encoded))
        return text;
    free(text);
    return NULL;
}

bool json_exact_at(const json_t *object, const char *key, char *out, size_t size)
{
    char *text = json_exact_text(json_object_get(object, key));
    bool whole = text && text_copy(out, size, text);
    free(text);
    return whole;
}

json_t *json_count(uint64_t value)
{
    return json_integer((json_int_t)min_u64(value, INT64_MAX));
}

uint64_t json_count_at(const json_t *object, const char *key)
{
    json_int_t value = json_integer_value(json_object_get(object, key));
    return value < 0 ? 0 : (uint64_t)value;
}

const char *json_text_at(const json_t *object, const char *key)
{
    const char *text = json_string_value(json_object_get(object, key));
    return text ? text : "";
}

bool json_flag_at(const json_t *object, const char *key)
{
    return json_object_get(object, key) == json_true();
}

json_t *json_appended(json_t *array, json_t *item)
{
    if (json_array_append_new(array, item) == 0)
        return array;
    json_decref(array);
    return NULL;
}

json_t *json_merged(json_t *object, json_t *more)
{
    if (json_object_update_new(object, more) == 0)
        return object;
    json_decref(object);
    return NULL;
}

json_t *json_from_row(const struct copy_row *row, uint64_t bytes_before)
{
    char started[32] = "";
    time_t started_s = row->started_unix_ms / 1000;
    struct tm parts;
    if (gmtime_r(&started_s, &parts))
        (void)strftime(started, sizeof(started), "%Y-%m-%dT%H:%M:%SZ", &parts);
    double seconds = (double)row->elapsed_us / 1e6;
    uint64_t own_bytes = row->bytes_done - min_u64(bytes_before, row->bytes_done);
    double rate = seconds > 0 ? (double)own_bytes / seconds : 0;

    /* clang-format off */
    return json_pack("{sI so so ss so so so so so ss sf so so so}",
                     "id", (json_int_t)row->id,
                     "state", json_shown(row->state),
                     "kind", json_shown(row->kind),
                     "origin", row->job ? "operator" : "host",
                     "requester", json_shown(row->requester),
                     "source", json_shown(row->source),
                     "destination", json_shown(row->destination),
                     "bytes_done", json_count(row->bytes_done),
                     "bytes_total", json_count(row->bytes_total),
                     "started", started,
                     "seconds", seconds,
                     "bytes_per_second", json_count(rate < 1e18 ? (uint64_t)rate : INT64_MAX),
                     "method", json_shown(row->method),
                     "error", json_shown(row->error));
    /* clang-format on */
}
