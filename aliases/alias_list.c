/* A change is worked out in a draft that points into the parameter list, and replaces the list
 * only once it is known to fit, so a failure at any point leaves the list as it was. */
#include "aliases/alias_list.h"

#include <stdlib.h>
#include <string.h>
#include <sys/random.h>

#define HEADER_LEN 8
#define ENTRY_HEADER_LEN 16
#define ENTRY_PROTOCOL 8
#define ENTRY_FORMAT 11
#define ENTRY_LENGTH 14
#define PROTOCOL_LAST_TRANSPORT 0x0f
#define PROTOCOL_INDEPENDENT 0x80

struct alias_entry {
    uint64_t alias;
    struct designation designation;
};

/* Entries in order, and an open-addressed index to them that is never more than half full. */
struct alias_table {
    struct alias_entry *entries;
    size_t count;
    uint32_t *slots; /* an entry's position plus one, or 0 */
    unsigned slot_bits;
    uint64_t multiplier;
};

struct alias_list {
    struct alias_table table;
    uint8_t *designations;
};

static bool is_null(const struct alias_entry *entry)
{
    return entry->designation.protocol == PROTOCOL_INDEPENDENT;
}

/* Hosts choose the values, so the hash is one that they cannot aim collisions at. */
static uint64_t pick_multiplier(void)
{
    uint64_t random;
    if (getrandom(&random, sizeof(random), GRND_NONBLOCK) != sizeof(random))
        random = UINT64_C(0x9e3779b97f4a7c15);
    return random | 1;
}

static void table_done(struct alias_table *table)
{
    free(table->entries);
    free(table->slots);
}

static bool table_init(struct alias_table *table, size_t capacity)
{
    *table = (struct alias_table){ .slot_bits = 1, .multiplier = pick_multiplier() };
    while ((size_t)1 << table->slot_bits < 2 * capacity)
        table->slot_bits++;
    table->entries = calloc(capacity + 1, sizeof(*table->entries));
    table->slots = calloc((size_t)1 << table->slot_bits, sizeof(*table->slots));
    return table->entries && table->slots;
}

static size_t table_mask(const struct alias_table *table)
{
    return ((size_t)1 << table->slot_bits) - 1;
}

static size_t table_home(const struct alias_table *table, uint64_t alias)
{
    uint64_t hash = alias * table->multiplier;
    hash = (hash ^ hash >> 32) * UINT64_C(0xd6e8feb86659fd93);
    return (size_t)(hash >> (64 - table->slot_bits));
}

/* The slot that leads to @alias, or the empty one where it belongs. */
static uint32_t *table_slot(const struct alias_table *table, uint64_t alias)
{
    size_t at = table_home(table, alias);
    while (table->slots[at] != 0 && table->entries[table->slots[at] - 1].alias != alias)
        at = (at + 1) & table_mask(table);
    return &table->slots[at];
}

static void table_put(struct alias_table *table, const struct alias_entry *entry)
{
    uint32_t *slot = table_slot(table, entry->alias);
    if (*slot == 0)
        *slot = (uint32_t)++table->count;
    table->entries[*slot - 1] = *entry;
}

struct alias_list *alias_list_new(void)
{
    return calloc(1, sizeof(struct alias_list));
}

static void list_done(struct alias_list *list)
{
    table_done(&list->table);
    free(list->designations);
}

void alias_list_free(struct alias_list *list)
{
    if (list)
        list_done(list);
    free(list);
}

static bool take_entry(struct view *rest, struct alias_entry *out)
{
    struct view header;
    if (!view_take(rest, ENTRY_HEADER_LEN, &header))
        return false;
    out->alias = get_be64(header.data);
    out->designation.protocol = header.data[ENTRY_PROTOCOL];
    out->designation.format = header.data[ENTRY_FORMAT];
    return view_take(rest, get_be16(header.data + ENTRY_LENGTH), &out->designation.bytes);
}

/* Only the frame: a designation is not validated until a command uses it. */
static struct scsi_result check_entry(const struct alias_entry *entry, size_t offset)
{
    const struct designation *designation = &entry->designation;
    if (designation->protocol > PROTOCOL_LAST_TRANSPORT && !is_null(entry))
        return scsi_bad_parameter(offset + ENTRY_PROTOCOL, NO_BIT);
    if (is_null(entry) && designation->format != 0)
        return scsi_bad_parameter(offset + ENTRY_FORMAT, NO_BIT);
    if (designation->bytes.len % 4 != 0 || (is_null(entry) && designation->bytes.len != 0))
        return scsi_bad_parameter(offset + ENTRY_LENGTH, NO_BIT);
    return scsi_good();
}

static struct scsi_result check_entries(struct view entries, size_t *count)
{
    for (struct view rest = entries; rest.len > 0; ++*count) {
        size_t offset = HEADER_LEN + entries.len - rest.len;
        struct alias_entry entry;
        if (!take_entry(&rest, &entry))
            return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);
        struct scsi_result result = check_entry(&entry, offset);
        if (!scsi_is_good(&result))
            return result;
    }
    return scsi_good();
}

/* Makes a list of its own from the entries of @draft that are not null. */
static bool list_from_draft(struct alias_list *list, const struct alias_table *draft)
{
    size_t count = 0;
    size_t len = 0;
    for (size_t i = 0; i < draft->count; i++) {
        count += !is_null(&draft->entries[i]);
        len += draft->entries[i].designation.bytes.len;
    }
    if (count > ALIAS_MAX_ENTRIES ||
        HEADER_LEN + count * ENTRY_HEADER_LEN + len > ALIAS_MAX_LIST_BYTES)
        return false;
    list->designations = malloc(len + 1);
    if (!list->designations || !table_init(&list->table, count))
        return false;

    uint8_t *next = list->designations;
    for (size_t i = 0; i < draft->count; i++) {
        struct alias_entry entry = draft->entries[i];
        if (is_null(&entry))
            continue;
        struct view *bytes = &entry.designation.bytes;
        bytes->data = memcpy(next, bytes->data, bytes->len);
        next += bytes->len;
        table_put(&list->table, &entry);
    }
    return true;
}

static bool apply_entries(struct alias_list *list, struct view entries, size_t count)
{
    struct alias_table draft;
    struct alias_list changed = { 0 };
    bool fits = table_init(&draft, list->table.count + count);
    if (fits) {
        for (size_t i = 0; i < list->table.count; i++)
            table_put(&draft, &list->table.entries[i]);
        for (struct alias_entry entry; take_entry(&entries, &entry);)
            table_put(&draft, &entry);
        fits = list_from_draft(&changed, &draft);
    }
    table_done(&draft);
    list_done(fits ? list : &changed);
    if (fits)
        *list = changed;
    return fits;
}

struct scsi_result alias_list_change(struct alias_list *list, struct view parameters, bool in_use)
{
    if (parameters.len == 0)
        return scsi_good();
    if (parameters.len > ALIAS_MAX_LIST_BYTES)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    struct view header;
    if (!view_take(&parameters, HEADER_LEN, &header))
        return scsi_illegal_request(ASC_PARAMETER_LIST_LENGTH);

    size_t count = 0;
    struct scsi_result result = check_entries(parameters, &count);
    if (!scsi_is_good(&result) || count == 0)
        return result;
    if (in_use)
        return scsi_illegal_request(ASC_OPERATION_IN_PROGRESS);
    if (!apply_entries(list, parameters, count))
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    return scsi_good();
}

size_t alias_list_count(const struct alias_list *list)
{
    return list ? list->table.count : 0;
}

void alias_list_report(const struct alias_list *list, struct builder *out)
{
    size_t count = alias_list_count(list);
    size_t length_at = builder_zeros(out, 6);
    builder_be(out, 2, count);
    for (size_t i = 0; i < count; i++) {
        const struct alias_entry *entry = &list->table.entries[i];
        const struct designation *designation = &entry->designation;
        builder_be(out, 8, entry->alias);
        builder_be(out, 1, designation->protocol);
        builder_be(out, 3, designation->format);
        builder_be(out, 4, designation->bytes.len);
        builder_bytes(out, designation->bytes.data, designation->bytes.len);
    }
    builder_set_length(out, length_at, 4);
}

uint64_t alias_list_describe(const struct alias_list *list, size_t index, char *out, size_t size)
{
    const struct alias_entry *entry = &list->table.entries[index];
    designation_describe(&entry->designation, out, size);
    return entry->alias;
}

bool alias_list_find(const struct alias_list *list, uint64_t alias, struct designation *out)
{
    uint32_t slot = alias_list_count(list) > 0 ? *table_slot(&list->table, alias) : 0;
    if (slot != 0)
        *out = list->table.entries[slot - 1].designation;
    return slot != 0;
}

size_t alias_list_probes(const struct alias_list *list, uint64_t alias)
{
    if (alias_list_count(list) == 0)
        return 0;
    const struct alias_table *table = &list->table;
    size_t at = (size_t)(table_slot(table, alias) - table->slots);
    return ((at - table_home(table, alias)) & table_mask(table)) + 1;
}
