/* The other parameter lists and designations, each in a buffer of its exact size. The first byte
 * picks the parser, and the second its options. */
#include "daemon/commands/tokens/lists.h"
#include "aliases/locator.h"
#include "daemon/commands/block/unmap_list.h"
#include "daemon/commands/primary/mode_pages.h"
#include "daemon/commands/reservations/transport_id.h"
#include "daemon/commands/xor/xor_request.h"
#include "daemon/server/reservations/registry_json.h"
#include "tests/fuzz/lib/fuzz.h"

#include <stdlib.h>
#include <string.h>

static const struct disk_shape disk = { .blocks = 1 << 20, .block_len = 512 };

static void check_ranges(const struct range_list *list)
{
    uint64_t total = 0;

    for (size_t i = 0; i < list->count; i++) {
        const struct byte_range *range = &list->ranges[i];

        assert(range->len > 0 && range_fits(range->at, range->len, disk.blocks * disk.block_len));
        for (size_t j = 0; j < i; j++)
            assert(!ranges_overlap(range->at, range->len, list->ranges[j].at, list->ranges[j].len));
        total += range->len;
    }
    assert(total == list->total_bytes);
}

static void populate_token(uint8_t options, struct view input)
{
    struct populate_list list;
    (void)options;

    if (populate_list_parse(input, disk, &list).status == STATUS_GOOD)
        check_ranges(&list.source);
}

static void write_using_token(uint8_t options, struct view input)
{
    struct write_list list;
    (void)options;

    if (write_list_parse(input, disk, &list).status != STATUS_GOOD)
        return;
    check_ranges(&list.destination);
    token_length_valid(list.token);
    assert(token_why_unknown(list.token, "iqn.a:target") != TOKEN_FINE);
}

static void unmap(uint8_t options, struct view input)
{
    struct unmap_limits limits = { disk.blocks, 4096, options };
    struct unmap_range range;
    struct view ranges;

    if (unmap_list_parse(input, &limits, &ranges).status != STATUS_GOOD)
        return;
    while (unmap_range_take(&ranges, &range))
        assert(range.blocks == 0 || range_fits(range.lba, range.blocks, disk.blocks));
}

static void mode_select(uint8_t options, struct view input)
{
    struct mode_subject subject = { options & 1, disk.block_len, disk.blocks, { 0 } };
    struct mode_settings settings;

    mode_list_parse(&subject, input, options & 2, &settings);
}

static void transport_ids(uint8_t options, struct view input)
{
    struct registrant who = { 0 }, again = { 0 };
    (void)options;

    while (transport_id_take(&input, &who)) {
        struct builder encoded = { 0 };

        transport_id_append(&encoded, &who);
        struct view rest = builder_view(&encoded);
        bool taken = transport_id_take(&rest, &again);
        assert(taken && rest.len == 0);
        builder_done(&encoded);
    }
}

static void saved_reservations(uint8_t options, struct view input)
{
    struct registry registry = { 0 };
    (void)options;

    if (registry_from_json(fuzz_text(input), &registry) == 0) {
        free(registry_to_json(&registry));
        registry_done(&registry);
    }
}

static void xor_sources(uint8_t options, struct view input)
{
    static struct source_list list;
    struct source_list_form form = { options & 1, options & 2 ? 512 : 0, options & 4 };

    if (source_list_parse(input, form, &list).status != STATUS_GOOD)
        return;
    assert(form.intermediate_len == 0 ||
           range_fits(list.intermediate_at, form.intermediate_len, input.len));
    for (size_t i = 0; i < list.count; i++)
        fuzz_copy(list.sources[i].descriptor);
}

static void describe(const struct locator *locator)
{
    char text[LOCATOR_PATH_SIZE];

    locator_format(locator, text, sizeof(text));
    locator_format(locator, text, 20);
}

static void look_at_descriptor(struct view descriptor, const struct alias_list *aliases)
{
    struct locator locator;
    struct errmsg errmsg;

    if (descriptor.len > 0 && cscd_len(descriptor.data[0], true) == descriptor.len &&
        cscd_check(descriptor, 16).status == STATUS_GOOD &&
        locator_from_cscd(descriptor, aliases, &locator, &errmsg) == 0)
        describe(&locator);
}

/* Each piece is tried as a CHANGE ALIASES list and as a descriptor. */
static void aliases(uint8_t options, struct view input)
{
    struct alias_list *list = alias_list_new();
    struct locator locator;
    struct errmsg errmsg;
    char text[300];

    for (unsigned count = 0; count < 8 && input.len > 0; count++) {
        struct view piece = fuzz_piece(&input);
        struct builder before = { 0 }, after = { 0 };

        alias_list_report(list, &before);
        bool refused = alias_list_change(list, piece, options >> count & 1).status != STATUS_GOOD;
        alias_list_report(list, &after);
        assert(!refused ||
               (before.len == after.len && !memcmp(before.data, after.data, after.len)));
        builder_done(&before);
        builder_done(&after);
        look_at_descriptor(piece, list);
    }
    for (size_t i = 0; i < alias_list_count(list); i++) {
        uint64_t alias = alias_list_describe(list, i, text, sizeof(text));

        if (locator_from_alias(list, alias, 0, &locator, &errmsg) == 0)
            describe(&locator);
    }
    alias_list_free(list);
}

static void designation(uint8_t options, struct view input)
{
    struct designation designation = { options >> 4, options & 0x0f, input };
    struct locator locator = { 0 };
    struct errmsg errmsg;
    char text[300];

    designation_describe(&designation, text, sizeof(text));
    if (designation_parse(&designation, &locator, &errmsg) == 0)
        describe(&locator);
}

void fuzz_one(struct view input)
{
    static void (*const parsers[])(uint8_t, struct view) = {
        populate_token,     write_using_token, unmap,   mode_select, transport_ids,
        saved_reservations, xor_sources,       aliases, designation,
    };
    uint8_t pick = fuzz_byte(&input), options = fuzz_byte(&input);

    parsers[pick % COUNT_OF(parsers)](options, fuzz_copy(input));
}
