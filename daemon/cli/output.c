#include "daemon/cli/output.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#define LINE_SIZE 8192
#define MAX_COLUMNS 12

__attribute__((format(printf, 3, 0))) static void put_line(FILE *stream, const char *prefix,
                                                           const char *format, va_list arguments)
{
    char line[LINE_SIZE];
    char escaped[4 * LINE_SIZE];
    (void)vsnprintf(line, sizeof(line), format, arguments);
    text_escape(escaped, sizeof(escaped), line);
    progress_clear();
    (void)fprintf(stream, "%s%s\n", prefix, escaped);
}

void say(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)fflush(stdout);
    put_line(stderr, "xcopyctl: ", format, arguments);
    va_end(arguments);
}

void print_line(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    put_line(stdout, "", format, arguments);
    va_end(arguments);
}

bool is_compare(const struct options *options)
{
    return options->command && strcmp(options->command, "compare") == 0;
}

int fail(const struct options *options, int status, const char *format, ...)
{
    char message[LINE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof(message), format, arguments);
    va_end(arguments);
    say("%s", message);
    if (options->json) {
        json_auto_t *json = json_pack("{so}", "error", json_shown(message));
        print_json(json);
    }
    return is_compare(options) ? EXIT_TROUBLE : status;
}

int status_of_error(const struct options *options, int error, const struct errmsg *errmsg)
{
    return error == 0
               ? EXIT_DONE
               : fail(options, error == -EINVAL ? EXIT_USAGE : EXIT_FAILED, "%s", errmsg->text);
}

void print_json(const json_t *json)
{
    json_dumpf(json, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
    putchar('\n');
}

void print_result(const struct options *options, const json_t *result,
                  void (*print)(const json_t *result))
{
    if (result)
        (options->json ? print_json : print)(result);
}

void format_plain(const json_t *row, const char *key, struct cell *out)
{
    const json_t *value = json_object_get(row, key);
    size_t index;
    const json_t *item;
    if (json_is_integer(value))
        text_format(out->text, sizeof(out->text), "%lld", json_integer_value(value));
    else if (json_is_boolean(value))
        text_copy(out->text, sizeof(out->text), json_is_true(value) ? "yes" : "no");
    else if (json_is_string(value))
        text_copy(out->text, sizeof(out->text), json_string_value(value));
    json_array_foreach (value, index, item) {
        if (json_is_string(item))
            text_append(out->text, sizeof(out->text), "%s%s", index > 0 ? ", " : "",
                        json_string_value(item));
    }
}

void format_size(const json_t *row, const char *key, struct cell *out)
{
    if (json_object_get(row, key))
        text_copy(out->text, sizeof(out->text), text_size(json_count_at(row, key)).text);
}

/* With a NULL @row, the heading. */
static void fill_cell(const json_t *row, const struct column *column, struct cell *out)
{
    out->text[0] = '\0';
    if (row)
        (column->format ? column->format : format_plain)(row, column->key, out);
    if (out->text[0] == '\0')
        text_copy(out->text, sizeof(out->text), row ? "-" : column->heading);
}

static size_t count_characters(const char *text)
{
    size_t count = 0;
    for (; *text; text++)
        count += (*text & 0xc0) != 0x80;
    return count;
}

static void print_row(const json_t *row, const struct column *columns, const size_t *widths,
                      size_t count)
{
    char line[LINE_SIZE] = "";
    for (size_t i = 0; i < count; i++) {
        struct cell cell;
        fill_cell(row, &columns[i], &cell);
        size_t gap = i + 1 < count ? widths[i] + 2 - count_characters(cell.text) : 0;
        text_append(line, sizeof(line), "%s%*s", cell.text, (int)gap, "");
    }
    print_line("%s", line);
}

void print_table(const json_t *rows, const struct column *columns, size_t count,
                 void (*note)(const json_t *row))
{
    size_t widths[MAX_COLUMNS] = { 0 };
    count = min_u64(count, MAX_COLUMNS);
    /* One past the last row gives NULL, which measures the headings. */
    for (size_t index = 0; index <= json_array_size(rows); index++) {
        for (size_t i = 0; i < count; i++) {
            struct cell cell;
            fill_cell(json_array_get(rows, index), &columns[i], &cell);
            widths[i] = max_u64(widths[i], count_characters(cell.text));
        }
    }
    print_row(NULL, columns, widths, count);
    for (size_t index = 0; index < json_array_size(rows); index++) {
        print_row(json_array_get(rows, index), columns, widths, count);
        if (note)
            note(json_array_get(rows, index));
    }
}

void print_fields(const json_t *object, const struct column *columns, size_t count, bool shows_null)
{
    size_t width = 0;
    for (size_t i = 0; i < count; i++)
        width = max_u64(width, strlen(columns[i].heading));
    for (size_t i = 0; i < count; i++) {
        struct cell cell;
        fill_cell(object, &columns[i], &cell);
        const json_t *value = json_object_get(object, columns[i].key);
        if (value && (shows_null || !json_is_null(value)))
            print_line("%-*s  %s", (int)width, columns[i].heading, cell.text);
    }
}

struct size_text duration_text(double seconds)
{
    struct size_text out;
    unsigned whole = seconds < 1e9 ? (unsigned)seconds : 1000000000;
    if (whole < 60)
        text_format(out.text, sizeof(out.text), "%.*f s", whole < 10 ? 2 : 1, seconds);
    else if (whole < 3600)
        text_format(out.text, sizeof(out.text), "%u min %02u s", whole / 60, whole % 60);
    else
        text_format(out.text, sizeof(out.text), "%u h %02u min", whole / 3600, whole / 60 % 60);
    return out;
}
