/* From the bytes of a file to a document. inih splits keys from values, a line at a time. Section
 * headers and comments are read here, because inih cuts long section names, reports no empty
 * section, and finds comments inside quotes. */
#include "daemon/config/document.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <ini.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

/* Past this many it is some other kind of file. */
#define MAX_MISTAKES 100

struct parser {
    struct document *document;
    struct section *section;
    unsigned line;
    int error;
    struct problem problem;
};

static void configure_inih(void)
{
    ini_allow_inline_comments = false;
    ini_allow_multiline = false;
    ini_use_stack = true;
    ini_max_line = (int)CONFIG_MAX_LINE_BYTES + 3;
}

static int store_setting(struct parser *parser, const char *key, const char *value)
{
    if (!parser->section)
        return problem_set(&parser->problem, -EINVAL,
                           "\"%.48s\" stands before any section, such as [daemon]", key);
    if (!value)
        return problem_set(&parser->problem, -EINVAL, "the value of \"%.48s\" has no closing quote",
                           key);
    return section_set(parser->section, key, value, parser->line, &parser->problem);
}

static int on_setting(void *context, const char *section, const char *key, const char *value)
{
    struct parser *parser = context;
    char *key_copy = strdup(key), *value_copy = strdup(value);

    (void)section;
    if (key_copy && value_copy)
        parser->error = store_setting(parser, trim(key_copy), unquote(strip_comment(value_copy)));
    else
        parser->error = problem_set(&parser->problem, -ENOMEM, "out of memory");
    free(key_copy);
    free(value_copy);
    return 1;
}

static int parse_header(struct parser *parser, char *line)
{
    char *close = strchr(line, ']');

    if (!close || *strip_comment(close + 1))
        return problem_set(&parser->problem, -EINVAL,
                           "a section header stands alone on its line, and ends with ]");
    *close = '\0';
    return document_add_section(parser->document, line + 1, parser->line, &parser->section,
                                &parser->problem);
}

/* No message quotes a line that makes no sense: it could be a secret. */
static int parse_line(struct parser *parser, char *line)
{
    if (!*line || *line == '#' || *line == ';')
        return 0;
    if (strlen(line) > CONFIG_MAX_LINE_BYTES)
        return problem_set(&parser->problem, -EINVAL, "the line is longer than %s",
                           text_size(CONFIG_MAX_LINE_BYTES).text);
    if (*line == '[') {
        parser->section = NULL;
        return parse_header(parser, line);
    }
    parser->error = 0;
    if (ini_parse_string(line, on_setting, parser) != 0)
        return problem_set(&parser->problem, -EINVAL,
                           "expected \"key = value\", a [section] or a # comment");
    return parser->error;
}

int document_parse(struct document *document, struct view bytes, struct problem *problem)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct parser parser = { .document = document };
    unsigned bad_line;
    char *text;

    if (bytes.len > CONFIG_MAX_BYTES)
        return problem_set(problem, -EFBIG, "%s: the file is larger than %s", document->path,
                           text_size(CONFIG_MAX_BYTES).text);

    int first_error = textfile_decode(bytes, &text, &bad_line);

    if (first_error == -ENOMEM)
        return problem_set(problem, first_error, "out of memory");
    if (first_error)
        return problem_set(problem, -EINVAL, "%s:%u: this is not UTF-8 or UTF-16 text",
                           document->path, bad_line);
    pthread_once(&once, configure_inih);

    unsigned mistakes = 0;

    for (char *rest = text; rest && mistakes < MAX_MISTAKES;) {
        parser.line++;

        int error = parse_line(&parser, trim(strsep(&rest, "\n")));

        if (error && mistakes++ == 0)
            first_error = problem_set(problem, error, "%s:%u: %s", document->path, parser.line,
                                      parser.problem.text);
    }
    free(text);
    return first_error;
}
