/* Reads a command line by a table of options, for both programs. */
#pragma once

#include "transports/support/text.h"

#define MAX_OPTION_ROWS 64
#define TEXT_LIST_ROOM 1024

struct text_list {
    const char *each[TEXT_LIST_ROOM];
    size_t count;
};

enum value_kind {
    VALUE_NONE,   /* bool */
    VALUE_TEXT,   /* const char * */
    VALUE_CHOICE, /* the same, and one of "a|b". With "[=a|b]" it is optional, and then "" */
    VALUE_LIST,   /* struct text_list, of at most @max */
    VALUE_OFFSET, /* uint64_t, as are the rest */
    VALUE_SIZE,   /* not 0 */
    VALUE_RATE,   /* in bytes a second */
    VALUE_NUMBER, /* from 1, or if it @may_be_zero from 0, to @max */
};

struct option_row {
    const char *name, *value;
    enum value_kind kind;
    size_t offset; /* of its member */
    const char *help;
    unsigned modes; /* of enum run_mode; 0 for all */
    bool common;    /* every command takes it */
    bool may_be_zero;
    uint64_t max;
    /* One that a release took for it, and that a newer option would make ambiguous. */
    const char *abbreviation;
};

/* Sets a member of a kind other than VALUE_NONE, VALUE_TEXT and VALUE_LIST. */
typedef int option_parse_fn(const struct option_row *row, const char *text, void *values,
                            struct errmsg *errmsg);

/* @rows ends with one that has no name, and -h stands for its "help". Sets members of @values,
 * which borrow from @argv, and the flag in @given of each row that was. The operands are then those
 * from optind on. Returns 0, or -EINVAL with the first mistake. */
int options_read(int argc, char **argv, const struct option_row *rows, option_parse_fn *parse,
                 void *values, bool given[MAX_OPTION_ROWS], struct errmsg *errmsg);

/* Whether one slip of the fingers turns @word into @typed: a letter dropped, added or changed, or
 * two swapped. */
bool is_near(const char *typed, size_t len, const char *word);
