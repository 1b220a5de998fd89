#include "tests/integration/jobs/helpers.h"

#include <stdlib.h>
#include <string.h>

json_t *parse_json(const char *text)
{
    static json_t *kept;
    json_t *json = json_loads(text, 0, NULL);
    if (!json)
        fixture_fail("not JSON: %s", text);
    kept = json_appended(kept ? kept : json_array(), json);
    return json;
}

struct tgt_lun new_lun(struct tgt *tgt, uint64_t size, uint32_t seed)
{
    return tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = size, .seed = seed });
}

const char *first_line(const char *text)
{
    return scratch_text("%.*s", (int)strcspn(text, "\n"), text);
}

json_t *job_entry(const struct xcopyd *xcopyd, const char *id)
{
    json_t *entries = XCOPYCTL_JSON(xcopyd, "jobs");
    for (size_t i = json_array_size(entries); i-- > 0;) {
        json_t *entry = json_array_get(entries, i);
        if (!id || json_count_at(entry, "id") == strtoull(id, NULL, 10))
            return entry;
    }
    fixture_fail("job %s is not listed", id ? id : "none");
}

uint64_t job_count(const struct xcopyd *xcopyd, const char *id, const char *key)
{
    return json_count_at(job_entry(xcopyd, id), key);
}

bool job_says(const struct xcopyd *xcopyd, const char *id, const char *key, const char *text)
{
    return strcmp(json_text_at(job_entry(xcopyd, id), key), text) == 0;
}

bool has_arrived(const char *path, uint64_t at)
{
    uint8_t seen[16];
    uint8_t wanted[16];
    image_read(path, at, seen, sizeof(seen));
    pattern_fill(wanted, sizeof(wanted), SOURCE_SEED, at);
    return memcmp(seen, wanted, sizeof(seen)) == 0;
}

struct initiator *reserve(uint16_t port, const char *target, unsigned lun)
{
    struct initiator *host = host_connect(port, target, HOST_NAME("holder"));

    initiator_clear_attentions(host, (uint16_t)lun);
    host_reserve(host, (uint16_t)lun, WRITE_EXCLUSIVE);
    return host;
}

void release(struct initiator *host, unsigned lun)
{
    host_reserve_out(host, (uint16_t)lun, 3, 0, RESERVATION_KEY, 0);
    initiator_close(host);
}
