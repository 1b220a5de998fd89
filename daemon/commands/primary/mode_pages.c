#include "daemon/commands/primary/mode_pages.h"

#include "daemon/commands/block/block_limits.h"

#include <string.h>

#define PAGE_MAX_LEN 24
#define PAGE_HEADER_LEN 2
#define SUBPAGE_FORMAT 0x40

enum page_code {
    PAGE_ERROR_RECOVERY = 0x01,
    PAGE_CACHING = 0x08,
    PAGE_CONTROL = 0x0a,
    PAGE_XOR_CONTROL = 0x10,
    PAGE_EXCEPTIONS = 0x1c,
};

enum {
    WCE = 0x04,
    GLTSD = 0x02,
    D_SENSE = 0x04,
    UNRESTRICTED_REORDERING = 0x10,
    SWP = 0x08,
    TAS = 0x40,
    XORDIS = 0x02,
    DEXCPT = 0x08,
};

static void fill_xor_limits(const struct mode_subject *subject, uint8_t *page)
{
    if (subject->block_len == 0)
        return;
    put_be(page + 4, 4, XOR_MAX_BYTES / subject->block_len);
    put_be(page + 12, 4, XOR_MAX_BYTES / subject->block_len);
    put_be(page + 16, 4, XOR_MAX_SOURCE_READ_BYTES / subject->block_len);
}

/* In ascending order. */
static const struct mode_page {
    uint8_t code, len;
    bool needs_medium;
    uint8_t fixed[PAGE_MAX_LEN];
    void (*fill)(const struct mode_subject *subject, uint8_t *page);
} pages[] = {
    { .code = PAGE_ERROR_RECOVERY, .len = 12, .needs_medium = true },
    { .code = PAGE_CACHING, .len = 20, .needs_medium = true, .fixed = { [2] = WCE } },
    { .code = PAGE_CONTROL,
      .len = 12,
      .fixed = { [2] = GLTSD, [3] = UNRESTRICTED_REORDERING, [5] = TAS, [8] = 0xff, [9] = 0xff } },
    { .code = PAGE_XOR_CONTROL, .len = 24, .needs_medium = true, .fill = fill_xor_limits },
    { .code = PAGE_EXCEPTIONS, .len = 12, .fixed = { [2] = DEXCPT } },
};

/* The bits that a host can change. */
static const struct mode_switch {
    uint8_t page, byte, mask;
    bool needs_medium;
    size_t setting_at;
} switches[] = {
    { PAGE_CONTROL, 2, D_SENSE, false, offsetof(struct mode_settings, descriptor_sense) },
    { PAGE_CONTROL, 4, SWP, true, offsetof(struct mode_settings, write_protected) },
    { PAGE_XOR_CONTROL, 2, XORDIS, true, offsetof(struct mode_settings, xor_disabled) },
};

static bool *setting_of(struct mode_settings *settings, const struct mode_switch *bit)
{
    return (bool *)((char *)settings + bit->setting_at);
}

static bool has_switch(const struct mode_subject *subject, const struct mode_page *page,
                       const struct mode_switch *bit)
{
    return bit->page == page->code && (subject->has_medium || !bit->needs_medium);
}

static bool has_page(const struct mode_subject *subject, const struct mode_page *page)
{
    return subject->has_medium || !page->needs_medium;
}

static void render(const struct mode_subject *subject, const struct mode_page *page,
                   enum mode_values values, uint8_t out[PAGE_MAX_LEN])
{
    struct mode_settings settings = subject->settings;

    memset(out, 0, PAGE_MAX_LEN);
    if (values != MODE_CHANGEABLE) {
        memcpy(out, page->fixed, PAGE_MAX_LEN);
        if (page->fill)
            page->fill(subject, out);
    }
    out[0] = page->code;
    out[1] = (uint8_t)(page->len - PAGE_HEADER_LEN);
    for (const struct mode_switch *bit = switches; bit < switches + COUNT_OF(switches); bit++) {
        if (has_switch(subject, page, bit) &&
            (values == MODE_CHANGEABLE || (values == MODE_CURRENT && *setting_of(&settings, bit))))
            out[bit->byte] |= bit->mask;
    }
}

bool mode_pages_append(const struct mode_subject *subject, uint8_t code, enum mode_values values,
                       struct builder *out)
{
    bool found = false;

    for (const struct mode_page *page = pages; page < pages + COUNT_OF(pages); page++) {
        uint8_t bytes[PAGE_MAX_LEN];

        if (!has_page(subject, page) || (code != MODE_ALL_PAGES && code != page->code))
            continue;
        render(subject, page, values, bytes);
        builder_bytes(out, bytes, page->len);
        found = true;
    }
    return found;
}

static struct scsi_result cut_short(void)
{
    return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
}

static const struct mode_page *find_page(const struct mode_subject *subject, uint8_t code)
{
    for (size_t i = 0; i < COUNT_OF(pages); i++) {
        if (pages[i].code == code && has_page(subject, &pages[i]))
            return &pages[i];
    }
    return NULL;
}

/* Reads the page at *@at, and moves that past it. */
static struct scsi_result parse_page(const struct mode_subject *subject, struct view list,
                                     size_t *at, struct mode_settings *settings)
{
    uint8_t current[PAGE_MAX_LEN], changeable[PAGE_MAX_LEN];
    struct view sent;

    if (!view_slice(list, *at, PAGE_HEADER_LEN, &sent))
        return cut_short();
    if (sent.data[0] & SUBPAGE_FORMAT)
        return scsi_bad_parameter(*at, 6);

    const struct mode_page *page = find_page(subject, sent.data[0] & MODE_ALL_PAGES);

    if (!page)
        return scsi_bad_parameter(*at, 5);
    if (sent.data[1] != page->len - PAGE_HEADER_LEN)
        return scsi_bad_parameter(*at + 1, NO_BIT);
    if (!view_slice(list, *at, page->len, &sent))
        return cut_short();

    render(subject, page, MODE_CURRENT, current);
    render(subject, page, MODE_CHANGEABLE, changeable);
    for (size_t i = PAGE_HEADER_LEN; i < page->len; i++) {
        unsigned stray = (sent.data[i] ^ current[i]) & ~(unsigned)changeable[i];

        if (stray)
            return scsi_bad_parameter(*at + i, 31 - __builtin_clz(stray));
    }
    for (const struct mode_switch *bit = switches; bit < switches + COUNT_OF(switches); bit++) {
        if (has_switch(subject, page, bit))
            *setting_of(settings, bit) = sent.data[bit->byte] & bit->mask;
    }
    *at += page->len;
    return scsi_good();
}

/* A host may repeat the disk's geometry, and no more. A count of 0 asks for no change. */
static struct scsi_result check_geometry(const struct mode_subject *subject, struct view descriptor,
                                         size_t at)
{
    bool long_form = descriptor.len == 16;
    uint64_t blocks = get_be(descriptor.data, long_form ? 8 : 4);
    uint64_t all = long_form ? UINT64_MAX : UINT32_MAX;
    size_t length_at = long_form ? 12 : 5;

    if (blocks != 0 && blocks != all && blocks != subject->blocks)
        return scsi_bad_parameter(at, NO_BIT);
    if (get_be(descriptor.data + length_at, descriptor.len - length_at) != subject->block_len)
        return scsi_bad_parameter(at + length_at, NO_BIT);
    return scsi_good();
}

/* Checks the header and the block descriptor, and sets @at to the first page. */
static struct scsi_result parse_header(const struct mode_subject *subject, struct view list,
                                       bool long_header, size_t *at)
{
    size_t header_len = long_header ? 8 : 4, length_at = long_header ? 6 : 3;
    struct view header, descriptor;

    if (!view_slice(list, 0, header_len, &header))
        return cut_short();

    size_t len = get_be(header.data + length_at, header_len - length_at);
    bool long_form = long_header && header.data[4] & 1;

    *at = header_len + len;
    if (len == 0)
        return scsi_good();
    if (!subject->has_medium || len != (long_form ? 16U : 8U))
        return scsi_bad_parameter(length_at, NO_BIT);
    if (!view_slice(list, header_len, len, &descriptor))
        return cut_short();
    return check_geometry(subject, descriptor, header_len);
}

struct scsi_result mode_list_parse(const struct mode_subject *subject, struct view list,
                                   bool long_header, struct mode_settings *out)
{
    struct mode_settings settings = subject->settings;
    size_t at = 0;
    struct scsi_result result =
        list.len > 0 ? parse_header(subject, list, long_header, &at) : scsi_good();

    while (scsi_is_good(&result) && at < list.len)
        result = parse_page(subject, list, &at, &settings);
    if (scsi_is_good(&result))
        *out = settings;
    return result;
}
