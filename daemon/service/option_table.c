#include "daemon/service/option_table.h"

#include <errno.h>
#include <getopt.h>
#include <string.h>

/* What getopt_long() returns for the first row: above every short option. */
#define FIRST_OPTION_CODE 256

bool is_near(const char *typed, size_t len, const char *word)
{
    size_t word_len = strcspn(word, " "), shorter = min_u64(len, word_len), head = 0, tail = 0;
    while (head < shorter && typed[head] == word[head])
        head++;
    while (head + tail < shorter && typed[len - 1 - tail] == word[word_len - 1 - tail])
        tail++;
    size_t differing = max_u64(len, word_len) - head - tail;
    return differing <= 1 || (differing == 2 && len == word_len && typed[head] == word[head + 1] &&
                              typed[head + 1] == word[head]);
}

static int refuse_option(const struct option_row *rows, int code, const char *argument,
                         struct errmsg *errmsg)
{
    if (optopt >= FIRST_OPTION_CODE)
        return errmsg_set(errmsg, -EINVAL, "--%s %s", rows[optopt - FIRST_OPTION_CODE].name,
                          code == ':' ? "needs a value" : "takes no value");
    if (optopt != 0)
        return errmsg_set(errmsg, -EINVAL, "unknown option -%c", optopt);
    size_t len = strcspn(argument, "=");
    for (const struct option_row *row = rows; row->name && len > 2; row++)
        if (is_near(argument + 2, len - 2, row->name))
            return errmsg_set(errmsg, -EINVAL, "unknown option %.*s (did you mean --%s?)", (int)len,
                              argument, row->name);
    return errmsg_set(errmsg, -EINVAL, "unknown option %.*s", (int)len, argument);
}

static int set_option(const struct option_row *row, bool is_repeated, option_parse_fn *parse,
                      void *values, struct errmsg *errmsg)
{
    void *member = (char *)values + row->offset;
    struct text_list *list = member;
    if (is_repeated && row->kind != VALUE_LIST && optarg)
        return errmsg_set(errmsg, -EINVAL, "--%s is given twice", row->name);
    if (row->kind == VALUE_NONE)
        *(bool *)member = true;
    else if (row->kind == VALUE_TEXT)
        *(const char **)member = optarg;
    else if (row->kind != VALUE_LIST)
        return parse(row, optarg, values, errmsg);
    else if (list->count == row->max)
        return errmsg_set(errmsg, -EINVAL, "--%s may be given at most %zu times", row->name,
                          list->count);
    else
        list->each[list->count++] = optarg;
    return 0;
}

int options_read(int argc, char **argv, const struct option_row *rows, option_parse_fn *parse,
                 void *values, bool given[MAX_OPTION_ROWS], struct errmsg *errmsg)
{
    struct option table[2 * MAX_OPTION_ROWS] = { 0 }, *next = table;
    int help = 0, error = 0;
    for (int i = 0; rows[i].name; i++) {
        const char *value = rows[i].value;
        int has_arg = !value            ? no_argument
                      : value[0] == '[' ? optional_argument
                                        : required_argument;
        *next++ = (struct option){ rows[i].name, has_arg, NULL, FIRST_OPTION_CODE + i };
        if (rows[i].abbreviation)
            *next++ = (struct option){ rows[i].abbreviation, has_arg, NULL, FIRST_OPTION_CODE + i };
        help = strcmp(rows[i].name, "help") == 0 ? i : help;
    }
    /* It reads on after a mistake, so that a later --json is heeded in reporting it. */
    optind = 0;
    for (int code; (code = getopt_long(argc, argv, ":h", table, NULL)) != -1;) {
        int index = code == 'h' ? help : code - FIRST_OPTION_CODE;
        if (index < 0) {
            error = refuse_option(rows, code, argv[optind - 1], error ? NULL : errmsg);
            continue;
        }
        if (set_option(&rows[index], given[index], parse, values, error ? NULL : errmsg) < 0)
            error = -EINVAL;
        given[index] = true;
    }
    return error;
}
