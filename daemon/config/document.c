/* Sections and keys by name, with the nearest one suggested for a name that is wrong. */
#include "daemon/config/document.h"
#include "daemon/config/textfile.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define WORD_SIZE 48
#define LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"

const struct section_type *const section_types[SECTION_KINDS] = {
    [SECTION_DAEMON] = &daemon_section, [SECTION_PORT] = &port_section,
    [SECTION_ARRAY] = &array_section,   [SECTION_LUN] = &lun_section,
    [SECTION_HOST] = &host_section,
};

void document_done(struct document *document)
{
    for (size_t kind = 0; kind < SECTION_KINDS; kind++) {
        for (size_t i = 0; i < document->counts[kind]; i++)
            for (size_t key = 0; key < SECTION_MAX_KEYS; key++)
                free(document->sections[kind][i].settings[key].value);
        free(document->sections[kind]);
    }
}

/* Lower case, with underscores between words. */
static void fold(char out[WORD_SIZE], const char *word, size_t len)
{
    len = min_u64(len, WORD_SIZE - 1);
    for (size_t i = 0; i < len; i++)
        out[i] = (char)(word[i] == '-' || word[i] == ' ' ? '_' : tolower((unsigned char)word[i]));
    out[len] = '\0';
}

/* The edit distance, except that a word which the other contains counts as near. */
static size_t distance(const char *typed, const char *known)
{
    size_t typed_len = strlen(typed), row[WORD_SIZE];

    for (size_t j = 0; j <= typed_len; j++)
        row[j] = j;
    for (size_t i = 0; known[i]; i++) {
        size_t diagonal = row[0]++;

        for (size_t j = 1; j <= typed_len; j++) {
            size_t replaced = diagonal + (known[i] != typed[j - 1]);

            diagonal = row[j];
            row[j] = min_u64(replaced, min_u64(row[j], row[j - 1]) + 1);
        }
    }
    if (typed_len >= 3 && (strstr(known, typed) || strstr(typed, known)))
        return min_u64(row[typed_len], 2);
    return row[typed_len];
}

static int find_key(const struct section_type *type, const char *name)
{
    for (int i = 0; type->keys[i].name; i++)
        if (strcmp(type->keys[i].name, name) == 0)
            return i;
    return -1;
}

static int unknown_key(const struct section *section, const char *typed, const char *folded,
                       struct errmsg *errmsg)
{
    const struct key *keys = section_types[section->kind]->keys, *nearest = keys;

    for (const struct key *key = keys; key->name; key++)
        if (distance(folded, key->name) < distance(folded, nearest->name))
            nearest = key;
    errmsg_set(errmsg, 0, "unknown key \"%.*s\" in %s; ", WORD_SIZE, typed, section->title);
    for (size_t kind = 0; kind < SECTION_KINDS; kind++)
        if (distance(folded, nearest->name) > 1 && find_key(section_types[kind], folded) >= 0)
            return errmsg_set(errmsg, -EINVAL, "%sit belongs in a [%s] section", errmsg->text,
                              section_types[kind]->name);
    if (distance(folded, nearest->name) <= 2)
        return errmsg_set(errmsg, -EINVAL, "%sthe nearest is \"%s\"", errmsg->text, nearest->name);
    for (const struct key *key = keys; key->name; key++)
        text_append(errmsg->text, sizeof(errmsg->text), "%s%s",
                    key == keys ? "its keys are " : ", ", key->name);
    return -EINVAL;
}

int section_set(struct section *section, const char *key, const char *value, unsigned line,
                struct errmsg *errmsg)
{
    char folded[WORD_SIZE] = "";

    fold(folded, key, strlen(key));

    int index = find_key(section_types[section->kind], folded);

    if (index < 0)
        return unknown_key(section, key, folded, errmsg);

    struct setting *setting = &section->settings[index];

    if (setting->value)
        return errmsg_set(errmsg, -EINVAL, "\"%s\" is repeated in %s; it was set on line %u",
                          folded, section->title, setting->line);
    *setting = (struct setting){ .value = strdup(value), .line = line };
    return setting->value ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

const struct setting *section_get(const struct section *section, const char *key)
{
    int index = find_key(section_types[section->kind], key);

    return index >= 0 && section->settings[index].value ? &section->settings[index] : NULL;
}

static int read_kind(const char *word, size_t len, enum section_kind *out, struct errmsg *errmsg)
{
    char folded[WORD_SIZE] = "";
    enum section_kind nearest = SECTION_DAEMON;

    fold(folded, word, len);
    for (enum section_kind kind = 0; kind < SECTION_KINDS; kind++)
        if (distance(folded, section_types[kind]->name) <
            distance(folded, section_types[nearest]->name))
            nearest = kind;
    if (strcmp(folded, section_types[nearest]->name) != 0)
        return errmsg_set(errmsg, -EINVAL, "unknown section [%.*s]; the nearest is [%s]", WORD_SIZE,
                          word, section_types[nearest]->name);
    *out = nearest;
    return 0;
}

static int read_label(struct section *section, const char *label, struct errmsg *errmsg)
{
    const struct section_type *type = section_types[section->kind];
    uint64_t number;

    switch (type->label) {
    case LABEL_NONE:
        if (*label)
            return errmsg_set(errmsg, -EINVAL, "[%s] takes no name or number", type->name);
        text_format(section->title, sizeof(section->title), "[%s]", type->name);
        break;
    case LABEL_NUMBER:
        if (text_parse_number(label, type->max_number, &number) < 0 || number < type->min_number)
            return errmsg_set(errmsg, -EINVAL, "[%s] needs a number from %u to %u, as in [%s 1]",
                              type->name, type->min_number, type->max_number, type->name);
        section->number = (uint16_t)number;
        text_format(section->title, sizeof(section->title), "[%s %u]", type->name, section->number);
        break;
    case LABEL_NAME:
        if (!*label || label[strspn(label, LETTERS "0123456789._-")] ||
            strcasecmp(label, "all") == 0 || !text_copy(section->name, ARRAY_NAME_SIZE, label))
            return errmsg_set(errmsg, -EINVAL,
                              "[%s] needs a name of 1 to %d ASCII letters, digits, dots, dashes "
                              "and underscores, other than \"all\"",
                              type->name, ARRAY_NAME_SIZE - 1);
        text_format(section->title, sizeof(section->title), "[%s %s]", type->name, label);
        break;
    }
    return 0;
}

static int read_header(struct section *section, char *header, struct errmsg *errmsg)
{
    size_t word_len = strspn(header, LETTERS);
    int error = read_kind(header, word_len, &section->kind, errmsg);

    if (error)
        return error;

    char *label = trim(header + word_len);
    const char *bare = unquote(label);

    return read_label(section, bare ? bare : label, errmsg);
}

int document_add_section(struct document *document, char *header, unsigned line,
                         struct section **out, struct errmsg *errmsg)
{
    struct section read = { .line = line };
    int error = read_header(&read, trim(header), errmsg);
    if (error)
        return error;
    const struct section_type *type = section_types[read.kind];
    struct section *all = document->sections[read.kind];
    size_t count = document->counts[read.kind];
    for (size_t i = 0; i < count; i++)
        if (all[i].number == read.number && strcasecmp(all[i].name, read.name) == 0)
            return errmsg_set(errmsg, -EINVAL, "%s is repeated; it began on line %u", read.title,
                              all[i].line);
    if (count == type->limit)
        return errmsg_set(errmsg, -EINVAL, "more than %zu [%s] sections", type->limit, type->name);
    if (!all)
        all = document->sections[read.kind] = calloc(type->limit, sizeof(*all));
    if (!all)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    *out = &all[document->counts[read.kind]++];
    **out = read;
    return 0;
}
