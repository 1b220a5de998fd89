#include "transports/scsi/designator.h"

#include "transports/scsi/codes.h"
#include "transports/support/text.h"

#include <inttypes.h>
#include <string.h>
#include <strings.h>

#define PIV 0x80
#define FLAT_ADDRESSING 0x4000U

bool vpd_page_body(struct view page, uint8_t code, struct view *out)
{
    return page.len >= 4 && page.data[1] == code &&
           view_slice(page, 4, get_be16(page.data + 2), out);
}

bool designator_take(struct view *rest, struct designator *out)
{
    struct view descriptor;
    if (rest->len < 4 || !view_take(rest, 4 + (size_t)rest->data[3], &descriptor))
        return false;
    const uint8_t *bytes = descriptor.data;
    *out = (struct designator){
        .code_set = bytes[0] & 0x0f,
        .association = bytes[1] >> 4 & 3,
        .type = bytes[1] & 0x0f,
        .len = bytes[3],
    };
    memcpy(out->value, bytes + 4, out->len);
    return true;
}

unsigned designator_rank(const struct designator *designator)
{
    static const unsigned ranks[16] = {
        [DESIGNATOR_T10] = 1, [DESIGNATOR_NAME] = 2, [DESIGNATOR_EUI64] = 3, [DESIGNATOR_NAA] = 4
    };
    if (designator->association != ASSOCIATION_UNIT || designator->len == 0)
        return 0;
    return ranks[designator->type & 0x0f] +
           (designator->type == DESIGNATOR_NAA && designator->len >= NAA6_LEN);
}

bool designator_is_vendor_specific(const struct designator *designator)
{
    return designator->type == DESIGNATOR_VENDOR && designator->association == ASSOCIATION_UNIT &&
           designator->len > 0 && designator->len <= CSCD_DESIGNATOR_MAX_LEN;
}

bool designator_equal(const struct designator *a, const struct designator *b)
{
    return a->len > 0 && a->len == b->len && a->type == b->type && a->code_set == b->code_set &&
           a->association == b->association && memcmp(a->value, b->value, a->len) == 0;
}

struct designator designator_naa(const uint8_t *value, uint8_t len)
{
    struct designator naa = { .code_set = CODE_SET_BINARY, .type = DESIGNATOR_NAA, .len = len };
    memcpy(naa.value, value, len);
    return naa;
}

void designator_format(const struct designator *designator, char *out, size_t size)
{
    static const char *const prefixes[] = { "id", "t10", "eui", "naa" };
    char hex[2 * sizeof(designator->value) + 1];
    text_hex(hex, sizeof(hex), designator->value, designator->len);
    text_format(out, size, "%s.%s",
                prefixes[designator->type < COUNT_OF(prefixes) ? designator->type : 0], hex);
}

bool designator_parse(const char *text, struct designator *out)
{
    static const struct {
        const char *prefix;
        uint8_t code_set, type;
    } forms[] = { { "naa.", CODE_SET_BINARY, DESIGNATOR_NAA },
                  { "eui.", CODE_SET_BINARY, DESIGNATOR_EUI64 },
                  { "t10.", CODE_SET_ASCII, DESIGNATOR_T10 },
                  { "id.", CODE_SET_UTF8, DESIGNATOR_NAME } };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        size_t prefix_len = strlen(forms[i].prefix);
        if (strncasecmp(text, forms[i].prefix, prefix_len) != 0)
            continue;
        *out = (struct designator){ .code_set = forms[i].code_set, .type = forms[i].type };
        out->len = (uint8_t)text_parse_hex(text + prefix_len, '\0', out->value, sizeof(out->value));
        return out->len > 0;
    }
    return false;
}

struct designator designator_of_target(const char *name, uint16_t port)
{
    struct designator designator = { .code_set = CODE_SET_UTF8,
                                     .association = port ? ASSOCIATION_PORT : ASSOCIATION_DEVICE,
                                     .type = DESIGNATOR_NAME };
    char *text = (char *)designator.value;

    text_copy(text, sizeof(designator.value), name);
    if (port)
        text_append(text, sizeof(designator.value), ",t,0x%04x", port);
    designator.len = (uint8_t)round_up(strlen(text) + 1, 4);
    return designator;
}

size_t designator_put(uint8_t *out, const struct designator *designator)
{
    bool has_protocol = designator->association != ASSOCIATION_UNIT;
    out[0] = (uint8_t)((has_protocol ? PROTOCOL_ISCSI << 4 : 0) | designator->code_set);
    out[1] = (uint8_t)((has_protocol ? PIV : 0) | designator->association << 4 | designator->type);
    put_be(out + 2, 2, designator->len);
    memcpy(out + DESIGNATOR_HEADER_LEN, designator->value, designator->len);
    return DESIGNATOR_HEADER_LEN + (size_t)designator->len;
}

void designator_put_cscd(uint8_t *cscd, const struct designator *designator, uint32_t block_len)
{
    cscd[0] = CSCD_DESIGNATOR;
    cscd[4] = designator->code_set;
    cscd[5] = (uint8_t)(designator->association << 4 | designator->type);
    cscd[7] = (uint8_t)min_u64(designator->len, CSCD_DESIGNATOR_MAX_LEN);
    memcpy(cscd + 8, designator->value, cscd[7]);
    put_be(cscd + 29, 3, block_len);
}

uint64_t lun_from_number(uint16_t number)
{
    return (uint64_t)(number < 256 ? number : FLAT_ADDRESSING | number) << 48;
}

bool lun_to_number(uint64_t lun, uint16_t *out)
{
    unsigned first_level = (unsigned)(lun >> 48);
    if (lun << 16 != 0 || (first_level >= 256 && (first_level & 0xc000) != FLAT_ADDRESSING))
        return false;
    *out = first_level & LUN_NUMBER_MAX;
    return true;
}

uint64_t lun_other_form(uint64_t lun)
{
    return lun << 16 == 0 && lun >> 63 == 0 ? lun ^ (uint64_t)FLAT_ADDRESSING << 48 : lun;
}

struct lun_text lun_text(uint64_t lun)
{
    struct lun_text out;
    uint16_t number;
    if (lun_to_number(lun, &number) || lun_to_number(lun_other_form(lun), &number))
        text_format(out.text, sizeof(out.text), "%u", number);
    else
        text_format(out.text, sizeof(out.text), "0x%016" PRIx64, lun);
    return out;
}

bool lun_list_body(struct view data, struct view *out)
{
    return data.len >= 8 && view_slice(data, 8, get_be32(data.data), out) && out->len % 8 == 0;
}

bool iscsi_name_valid(const char *name)
{
    size_t len = strnlen(name, ISCSI_NAME_SIZE);
    for (size_t i = 0; i < len; i++)
        if ((unsigned char)name[i] <= ' ' || name[i] == 0x7f)
            return false;
    return len > 0 && len < ISCSI_NAME_SIZE;
}

bool iscsi_name_equal(const char *a, const char *b)
{
    return strcasecmp(a, b) == 0;
}
