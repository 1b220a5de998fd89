/* A configuration as it was written: sections of known keys, their values still text. */
#pragma once

#include "daemon/config/config.h"

/* In the order in which they are built, since each may refer to those before it. */
enum section_kind {
    SECTION_DAEMON,
    SECTION_PORT,
    SECTION_ARRAY,
    SECTION_LUN,
    SECTION_HOST,
    SECTION_KINDS
};

struct loader;

struct key {
    const char *name;
    /* Stores @value, which it may cut up, in the section being built; or fails by loader_fail(). */
    int (*apply)(struct loader *loader, char *value);
    /* In place of @apply, for a list: the same for each of its items. */
    int (*add)(struct loader *loader, char *item);
};

struct section_type {
    const char *name;
    enum {
        LABEL_NONE,
        LABEL_NUMBER,
        LABEL_NAME
    } label;
    uint16_t min_number, max_number;
    size_t limit;
    /* Applied in this order, whatever the file's. A NULL name ends them. */
    const struct key *keys;
    /* Before and after the keys of each section. */
    int (*begin)(struct loader *loader);
    int (*end)(struct loader *loader);
    /* Once all sections of this kind are built, also if there was none. All three are optional. */
    int (*complete)(struct loader *loader);
};

extern const struct section_type daemon_section, port_section, array_section, lun_section,
    host_section;
extern const struct section_type *const section_types[SECTION_KINDS];

#define SECTION_MAX_KEYS 12

struct setting {
    char *value; /* NULL if not given */
    unsigned line;
};

struct section {
    enum section_kind kind;
    uint16_t number;
    char name[ARRAY_NAME_SIZE];
    char title[ARRAY_NAME_SIZE + 16]; /* "[lun 1]" */
    unsigned line;
    struct setting settings[SECTION_MAX_KEYS]; /* by the key's row in its table */
};

/* Zero it, and set @path. */
struct document {
    const char *path; /* borrowed; NULL if it stands for the command line */
    struct section *sections[SECTION_KINDS];
    size_t counts[SECTION_KINDS];
};

void document_done(struct document *document);

/* Reports the first mistake, and keeps what it could read all the same. */
int document_parse(struct document *document, struct view bytes, struct errmsg *errmsg);
/* The same for the file at document->path. */
int document_load(struct document *document, struct errmsg *errmsg);
/* @header is what stands between the brackets, and is cut up. These two name no file or line. */
int document_add_section(struct document *document, char *header, unsigned line,
                         struct section **out, struct errmsg *errmsg);
int section_set(struct section *section, const char *key, const char *value, unsigned line,
                struct errmsg *errmsg);
/* NULL unless @key was given. */
const struct setting *section_get(const struct section *section, const char *key);
