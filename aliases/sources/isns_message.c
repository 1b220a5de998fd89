#include "aliases/sources/isns_message.h"

#include <errno.h>
#include <libisns/attrs.h>
#include <libisns/buffer.h>
#include <libisns/isns.h>
#include <pthread.h>

#define ATTRIBUTE_HEADER_LEN 8
#define REQUEST_ROOM 2048
#define PORT_IS_UDP 0x10000

/* libisns fills in its table of tags as it meets them. */
static pthread_mutex_t library_lock = PTHREAD_MUTEX_INITIALIZER;

/* The source, the key, the delimiter and the operating attributes are all just attributes. */
static void encode_and_destroy(isns_attr_list_t *attributes, struct builder *out)
{
    uint8_t room[REQUEST_ROOM];
    buf_t buffer;
    buf_init(&buffer, room, sizeof(room));
    if (isns_attr_list_encode(&buffer, attributes) == ISNS_SUCCESS)
        builder_bytes(out, buf_head(&buffer), buf_avail(&buffer));
    else
        out->failed = true;
    isns_attr_list_destroy(attributes);
}

void isns_build_query(const char *initiator, const char *target, struct builder *out)
{
    isns_attr_list_t attributes = ISNS_ATTR_LIST_INIT;
    pthread_mutex_lock(&library_lock);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ISCSI_NAME, initiator);
    if (target[0] != '\0')
        isns_attr_list_append_string(&attributes, ISNS_TAG_ISCSI_NAME, target);
    else
        isns_attr_list_append_uint32(&attributes, ISNS_TAG_ISCSI_NODE_TYPE, ISNS_ISCSI_TARGET_MASK);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_DELIMITER);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_ISCSI_NAME);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_PORTAL_IP_ADDRESS);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_PORTAL_TCP_UDP_PORT);
    encode_and_destroy(&attributes, out);
    pthread_mutex_unlock(&library_lock);
}

/* The entity takes the initiator's name, so that registering again replaces nothing else. */
void isns_build_registration(const char *initiator, struct builder *out)
{
    isns_attr_list_t attributes = ISNS_ATTR_LIST_INIT;
    pthread_mutex_lock(&library_lock);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ISCSI_NAME, initiator);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ENTITY_IDENTIFIER, initiator);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_DELIMITER);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ENTITY_IDENTIFIER, initiator);
    isns_attr_list_append_uint32(&attributes, ISNS_TAG_ENTITY_PROTOCOL, ISNS_ENTITY_PROTOCOL_ISCSI);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ISCSI_NAME, initiator);
    isns_attr_list_append_uint32(&attributes, ISNS_TAG_ISCSI_NODE_TYPE, ISNS_ISCSI_INITIATOR_MASK);
    encode_and_destroy(&attributes, out);
    pthread_mutex_unlock(&library_lock);
}

void isns_build_registration_check(const char *initiator, struct builder *out)
{
    isns_attr_list_t attributes = ISNS_ATTR_LIST_INIT;
    pthread_mutex_lock(&library_lock);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ISCSI_NAME, initiator);
    isns_attr_list_append_string(&attributes, ISNS_TAG_ENTITY_IDENTIFIER, initiator);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_DELIMITER);
    isns_attr_list_append_nil(&attributes, ISNS_TAG_ENTITY_IDENTIFIER);
    encode_and_destroy(&attributes, out);
    pthread_mutex_unlock(&library_lock);
}

/* A target's name comes first, then the address and the port of each of its portals. */
static void apply_attribute(const isns_attr_t *attribute, struct remote_target *target,
                            struct builder *targets)
{
    const isns_value_t *value = &attribute->ia_value;
    struct netaddr *portal = &target->portal.address;
    if (attribute->ia_tag_id == ISNS_TAG_ISCSI_NAME) {
        *target = (struct remote_target){ 0 };
        if (iscsi_name_valid(value->iv_string))
            text_copy(target->name, sizeof(target->name), value->iv_string);
    } else if (attribute->ia_tag_id == ISNS_TAG_PORTAL_IP_ADDRESS) {
        *portal = netaddr_from_bytes(value->iv_ipaddr.s6_addr, sizeof(value->iv_ipaddr), 0);
    } else {
        portal->port = (uint16_t)value->iv_uint32;
        if (target->name[0] != '\0' && portal->family != 0 && !(value->iv_uint32 & PORT_IS_UDP))
            builder_bytes(targets, target, sizeof(*target));
        *portal = (struct netaddr){ 0 };
    }
}

static bool is_wanted(uint32_t tag, size_t len)
{
    return (tag == ISNS_TAG_ISCSI_NAME && len > 0 && len <= ISCSI_NAME_SIZE) ||
           (tag == ISNS_TAG_PORTAL_IP_ADDRESS && len == 16) ||
           (tag == ISNS_TAG_PORTAL_TCP_UDP_PORT && len == 4);
}

static int decode_attribute(struct view bytes, struct remote_target *target,
                            struct builder *targets)
{
    buf_t buffer;
    isns_attr_t *attribute;
    pthread_mutex_lock(&library_lock);
    buf_set(&buffer, (void *)bytes.data, bytes.len);
    int status = isns_attr_decode(&buffer, &attribute);
    if (status == ISNS_SUCCESS) {
        apply_attribute(attribute, target, targets);
        isns_attr_release(attribute);
    }
    pthread_mutex_unlock(&library_lock);
    return status == ISNS_SUCCESS ? 0 : -EBADMSG;
}

static bool take_attribute(struct view *rest, struct view *out)
{
    struct view header;
    if (!view_slice(*rest, 0, ATTRIBUTE_HEADER_LEN, &header))
        return false;
    uint32_t len = get_be32(header.data + 4);
    return len % 4 == 0 && len <= rest->len &&
           view_take(rest, ATTRIBUTE_HEADER_LEN + (size_t)len, out);
}

bool isns_found_anything(struct view attributes)
{
    for (struct view attribute; take_attribute(&attributes, &attribute);)
        if (get_be32(attribute.data) == ISNS_TAG_DELIMITER)
            return attributes.len > 0;
    return false;
}

/* libisns 0.101 frees a string twice if it is cut short, so it only sees whole attributes. */
int isns_parse_targets(struct view attributes, struct builder *targets)
{
    struct remote_target target = { 0 };
    int error = 0;
    while (error == 0 && attributes.len > 0) {
        struct view whole;
        if (!take_attribute(&attributes, &whole))
            return -EBADMSG;
        uint32_t tag = get_be32(whole.data);
        if (is_wanted(tag, whole.len - ATTRIBUTE_HEADER_LEN))
            error = decode_attribute(whole, &target, targets);
        else if (tag == ISNS_TAG_ISCSI_NAME)
            target = (struct remote_target){ 0 };
        if (targets->len > ISNS_MAX_TARGETS * sizeof(target))
            return -E2BIG;
    }
    return error;
}
