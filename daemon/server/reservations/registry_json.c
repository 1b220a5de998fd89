#include "daemon/server/reservations/registry_json.h"

#include <errno.h>
#include <inttypes.h>
#include <jansson.h>
#include <string.h>

#define FORMAT_VERSION 1

static json_t *registration_to_json(const struct registration *entry)
{
    char name[3 * ISCSI_NAME_SIZE], isid[17] = "any", key[17];

    /* A host's name need not be UTF-8, as a JSON string must. */
    text_percent_encode(name, sizeof name, entry->who.name, "%");
    if (entry->who.isid != ANY_ISID)
        text_format(isid, sizeof isid, "%012" PRIx64, entry->who.isid);
    text_format(key, sizeof key, "%016" PRIx64, entry->key);
    return json_pack("{s:s, s:s, s:i, s:s, s:b, s:b}", "initiator", name, "isid", isid, "port",
                     entry->who.port, "key", key, "holder", entry->holder, "all_ports",
                     entry->all_ports);
}

char *registry_to_json(const struct registry *registry)
{
    json_t *entries = json_array();
    for (size_t i = 0; registry_is_saved(registry) && i < registry->count; i++) {
        if (json_array_append_new(entries, registration_to_json(&registry->entries[i])) != 0) {
            json_decref(entries);
            return NULL;
        }
    }
    json_t *root =
        json_pack("{s:i, s:b, s:b, s:i, s:o}", "version", FORMAT_VERSION, "ignore_target_port",
                  registry->ignores_ports, "aptpl", registry->persists, "type",
                  registry_is_saved(registry) ? (int)registry->type : 0, "registrations", entries);
    bool whole =
        root && (!registry->survives_takeover ||
                 json_object_set_new(root, "generation", json_integer(registry->generation)) == 0);
    char *text = whole ? json_dumps(root, JSON_COMPACT) : NULL;
    json_decref(root);
    return text;
}

static int add_from_json(struct registry *registry, json_t *object)
{
    const char *name, *isid, *key_text;
    json_int_t port;
    int holder, all_ports;
    struct registrant who = { .isid = ANY_ISID };
    uint64_t key;

    if (json_unpack(object, "{s:s, s:s, s:I, s:s, s:b, s:b}", "initiator", &name, "isid", &isid,
                    "port", &port, "key", &key_text, "holder", &holder, "all_ports",
                    &all_ports) != 0 ||
        !text_percent_decode(who.name, sizeof who.name, name) || !iscsi_name_valid(who.name) ||
        port < 0 || port > UINT16_MAX ||
        (strcmp(isid, "any") != 0 && !text_parse_hex_number(isid, 12, &who.isid)) ||
        !text_parse_hex_number(key_text, 16, &key) || key == 0)
        return -EBADMSG;
    who.port = (uint16_t)port;
    if (registry_find(registry, &who) || (holder && registry_holder(registry)))
        return -EBADMSG;
    struct registration *entry = registry_add(registry, &who, key);
    if (!entry)
        return -ENOMEM;
    entry->holder = holder;
    entry->all_ports = all_ports;
    return 0;
}

static bool is_consistent(const struct registry *registry)
{
    bool needs_holder = registry->type != RESERVED_NOT && !reservation_is_shared(registry->type);
    return (registry_holder(registry) != NULL) == needs_holder &&
           (registry->count > 0 ? registry_is_saved(registry) : registry->type == RESERVED_NOT);
}

static int fill_from_json(struct registry *registry, json_t *root)
{
    json_int_t version, type;
    int ignores_ports, persists;
    json_t *entries;

    if (json_unpack(root, "{s:I, s:b, s:b, s:I, s:o}", "version", &version, "ignore_target_port",
                    &ignores_ports, "aptpl", &persists, "type", &type, "registrations",
                    &entries) != 0 ||
        version != FORMAT_VERSION || type < 0 || type > UINT8_MAX ||
        (type != RESERVED_NOT && !reservation_type_valid((unsigned)type)) ||
        !json_is_array(entries) || json_array_size(entries) > REGISTRATIONS_MAX)
        return -EBADMSG;
    registry->ignores_ports = ignores_ports;
    registry->persists = persists;
    /* Only a record for a takeover has one, as a power-on resets it. */
    json_t *generation = json_object_get(root, "generation");
    registry->survives_takeover = json_is_integer(generation);
    registry->generation = (uint32_t)json_integer_value(generation);
    registry->type = (enum reservation_type)type;
    for (size_t i = 0; i < json_array_size(entries); i++) {
        int error = add_from_json(registry, json_array_get(entries, i));
        if (error)
            return error;
    }
    return is_consistent(registry) ? 0 : -EBADMSG;
}

int registry_from_json(const char *text, struct registry *out)
{
    struct registry registry = { 0 };
    json_error_t fault;
    json_t *root = json_loads(text, JSON_REJECT_DUPLICATES, &fault);

    if (!root)
        return json_error_code(&fault) == json_error_out_of_memory ? -ENOMEM : -EBADMSG;
    int error = fill_from_json(&registry, root);
    json_decref(root);
    if (error)
        registry_done(&registry);
    else
        *out = registry;
    return error;
}
