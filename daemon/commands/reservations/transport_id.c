#include "daemon/commands/reservations/transport_id.h"

#include <inttypes.h>
#include <string.h>

#define FORMAT_NODE PROTOCOL_ISCSI
#define FORMAT_PORT (0x40 | PROTOCOL_ISCSI)
#define SEPARATOR ",i,0x"
#define ISID_DIGITS 12
#define TEXT_MIN_LEN 20
#define TEXT_SIZE (ISCSI_NAME_SIZE + sizeof SEPARATOR + ISID_DIGITS)

static bool split_isid(char *text, uint64_t *isid)
{
    size_t len = strlen(text), suffix_len = strlen(SEPARATOR) + ISID_DIGITS;
    if (len < suffix_len || strncasecmp(text + len - suffix_len, SEPARATOR, strlen(SEPARATOR)) != 0)
        return false;
    text[len - suffix_len] = '\0';
    return text_parse_hex_number(text + len - ISID_DIGITS, ISID_DIGITS, isid);
}

bool transport_id_take(struct view *rest, struct registrant *out)
{
    struct view head, body;
    char text[TEXT_SIZE];

    if (!view_take(rest, 4, &head) || !view_take(rest, get_be16(head.data + 2), &body) ||
        body.len < TEXT_MIN_LEN || body.len % 4 != 0 || !memchr(body.data, '\0', body.len) ||
        !text_copy(text, sizeof text, (const char *)body.data))
        return false;
    out->isid = ANY_ISID;
    if (head.data[0] != FORMAT_NODE &&
        (head.data[0] != FORMAT_PORT || !split_isid(text, &out->isid)))
        return false;
    return iscsi_name_valid(text) && text_copy(out->name, sizeof out->name, text);
}

void transport_id_append(struct builder *builder, const struct registrant *who)
{
    char text[TEXT_SIZE];

    text_copy(text, sizeof text, who->name);
    if (who->isid != ANY_ISID)
        text_append(text, sizeof text, SEPARATOR "%012" PRIx64, who->isid);
    size_t len = strlen(text);
    size_t padded = max_u64(round_up(len + 1, 4), TEXT_MIN_LEN);
    builder_be(builder, 1, who->isid == ANY_ISID ? FORMAT_NODE : FORMAT_PORT);
    builder_be(builder, 3, padded);
    builder_bytes(builder, text, len);
    builder_zeros(builder, padded - len);
}
