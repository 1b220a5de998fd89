/* A change is worked out in a second list that points into the parameter list, and replaces the
 * list only once it is known to fit, so a failure at any point leaves the list as it was. */
#include "aliases/alias_list.h"

#include <search.h>
#include <stdlib.h>
#include <string.h>

#define HEADER_LEN 8
#define ENTRY_HEADER_LEN 16
#define ENTRY_PROTOCOL 8
#define ENTRY_FORMAT 11
#define ENTRY_LENGTH 14
#define PROTOCOL_LAST_TRANSPORT 0x0f
#define PROTOCOL_INDEPENDENT 0x80

struct alias_entry {
    uint64_t alias; /* first, so that a value can stand for an entry in the tree */
    struct designation designation;
};

/* Entries in order, and a balanced tree of them, since hosts choose the values. */
struct alias_list {
    struct alias_entry *entries;
    size_t count;
    void *index;
    uint8_t *designations;
};

static bool is_null(const struct alias_entry *entry)
{
    return entry->designation.protocol == PROTOCOL_INDEPENDENT;
}

static int compare_aliases(const void *left, const void *right)
{
    uint64_t a = *(const uint64_t *)left, b = *(const uint64_t *)right;
    return (a > b) - (a < b);
}

static void list_done(struct alias_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        tdelete(&list->entries[i], &list->index, compare_aliases);
    free(list->entries);
    free(list->designations);
}

/* There must be room for one more entry. Returns false when out of memory. */
static bool put_entry(struct alias_list *list, struct alias_entry entry)
{
    struct alias_entry *spare = &list->entries[list->count];
    *spare = entry;
    struct alias_entry **found =
        (struct alias_entry **)tsearch(spare, &list->index, compare_aliases);
    if (!found)
        return false;
    **found = entry;
    list->count += *found == spare;
    return true;
}

struct alias_list *alias_list_new(void)
{
    return calloc(1, sizeof(struct alias_list));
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

/* Makes a list of its own from the entries of @merged that are not null. */
static bool copy_entries(struct alias_list *list, const struct alias_list *merged)
{
    size_t count = 0;
    size_t len = 0;
    for (size_t i = 0; i < merged->count; i++) {
        count += !is_null(&merged->entries[i]);
        len += merged->entries[i].designation.bytes.len;
    }
    if (count > ALIAS_MAX_ENTRIES ||
        HEADER_LEN + count * ENTRY_HEADER_LEN + len > ALIAS_MAX_LIST_BYTES)
        return false;
    list->entries = calloc(count + 1, sizeof(*list->entries));
    uint8_t *next = list->designations = malloc(len + 1);
    bool fits = list->entries && next;
    for (size_t i = 0; fits && i < merged->count; i++) {
        struct alias_entry entry = merged->entries[i];
        struct view *bytes = &entry.designation.bytes;
        bytes->data = memcpy(next, bytes->data, bytes->len);
        next += bytes->len;
        fits = is_null(&entry) || put_entry(list, entry);
    }
    return fits;
}

static bool apply_entries(struct alias_list *list, struct view entries, size_t count)
{
    struct alias_list merged = { .entries = calloc(list->count + count, sizeof(*list->entries)) };
    struct alias_list changed = { 0 };
    bool fits = merged.entries != NULL;
    for (size_t i = 0; fits && i < list->count; i++)
        fits = put_entry(&merged, list->entries[i]);
    for (struct alias_entry entry; fits && take_entry(&entries, &entry);)
        fits = put_entry(&merged, entry);
    fits = fits && copy_entries(&changed, &merged);
    list_done(&merged);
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
    return list ? list->count : 0;
}

void alias_list_report(const struct alias_list *list, struct builder *out)
{
    size_t count = alias_list_count(list);
    size_t length_at = builder_zeros(out, 6);
    builder_be(out, 2, count);
    for (size_t i = 0; i < count; i++) {
        const struct alias_entry *entry = &list->entries[i];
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
    const struct alias_entry *entry = &list->entries[index];
    designation_describe(&entry->designation, out, size);
    return entry->alias;
}

bool alias_list_find(const struct alias_list *list, uint64_t alias, struct designation *out)
{
    struct alias_entry **found =
        list ? (struct alias_entry **)tfind(&alias, &list->index, compare_aliases) : NULL;
    if (found)
        *out = (*found)->designation;
    return found != NULL;
}
