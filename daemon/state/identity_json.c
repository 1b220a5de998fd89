#include "daemon/state/identity_json.h"

#include "transports/device/device.h"

#include <string.h>

#define DESIGNATOR_TEXT_SIZE (2 * UINT8_MAX + 6)
/* Format 1 cut its list of designators here, perhaps inside one. */
#define FORMAT_1_DESIGNATORS_LEN 511

json_t *identity_to_json(const struct identity *identity)
{
    char designators[IDENTITY_MAX_DESIGNATORS * DESIGNATOR_TEXT_SIZE] = "";
    for (size_t i = 0; i < identity->designator_count; i++) {
        char text[DESIGNATOR_TEXT_SIZE];
        designator_format(&identity->designators[i], text, sizeof(text));
        text_append(designators, sizeof(designators), "%s%s", i > 0 ? " " : "", text);
    }
    json_t *members = json_array();
    for (size_t i = 0; i < identity->member_count; i++)
        members = json_appended(members, json_string(identity->members[i]));
    /* clang-format off */
    return json_pack("{so so ss so so so so ss so so so}",
                     "key", json_exact(identity->key),
                     "chassis", json_exact(identity->subsystem),
                     "designators", designators,
                     "serial", json_exact(identity->serial),
                     "mark", json_exact(identity->mark),
                     "block_size", json_count(identity->block_len),
                     "size", json_count(identity->size_bytes),
                     "base", identity->base.key,
                     "base_offset", json_count(identity->base.at_bytes),
                     "base_size", json_count(identity->base.size_bytes),
                     "members", members);
    /* clang-format on */
}

static bool read_designators(const json_t *json, struct identity *out)
{
    char list[IDENTITY_MAX_DESIGNATORS * DESIGNATOR_TEXT_SIZE], *rest;
    if (!json_exact_at(json, "designators", list, sizeof(list)))
        return false;
    if (!json_object_get(json, "serial") && strlen(list) == FORMAT_1_DESIGNATORS_LEN &&
        strchr(list, ' '))
        *strrchr(list, ' ') = '\0';
    for (char *text = strtok_r(list, " ", &rest); text; text = strtok_r(NULL, " ", &rest)) {
        if (out->designator_count == IDENTITY_MAX_DESIGNATORS ||
            !designator_parse(text, &out->designators[out->designator_count++]))
            return false;
    }
    return true;
}

bool identity_from_json(const json_t *json, struct identity *out)
{
    *out = (struct identity){
        .block_len = (uint32_t)json_count_at(json, "block_size"),
        .size_bytes = json_count_at(json, "size"),
        .base = { .at_bytes = json_count_at(json, "base_offset"),
                  .size_bytes = json_count_at(json, "base_size") },
    };
    const json_t *members = json_object_get(json, "members");
    out->member_count = min_u64(json_array_size(members), IDENTITY_MAX_MEMBERS);
    for (size_t i = 0; i < out->member_count; i++) {
        const char *key = json_string_value(json_array_get(members, i));
        text_copy(out->members[i], sizeof(out->members[i]), key ? key : "");
    }
    text_copy(out->base.key, sizeof(out->base.key), json_text_at(json, "base"));
    return out->size_bytes <= DEVICE_MAX_BYTES && out->base.at_bytes <= DEVICE_MAX_BYTES &&
           json_exact_at(json, "key", out->key, sizeof(out->key)) &&
           json_exact_at(json, "chassis", out->subsystem, sizeof(out->subsystem)) &&
           json_exact_at(json, "mark", out->mark, sizeof(out->mark)) &&
           (!json_object_get(json, "serial") ||
            json_exact_at(json, "serial", out->serial, sizeof(out->serial))) &&
           read_designators(json, out);
}

json_t *designators_to_json(const struct identity *identity)
{
    json_t *list = json_array();
    for (size_t i = 0; i < identity->designator_count; i++) {
        char text[DESIGNATOR_TEXT_SIZE];
        designator_format(&identity->designators[i], text, sizeof(text));
        list = json_appended(list, json_shown(text));
    }
    return list;
}
