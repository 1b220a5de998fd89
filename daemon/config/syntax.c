/* From the bytes of a file to a document. inih reads the keys, a line at a time. Section headers,
 * values and comments are read here, because inih cuts long lines and section names, reports no
 * empty section, and finds comments inside quotes; only Debian's build has options against that. */
#include "daemon/config/document.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <ini.h>
#include <stdlib.h>
#include <string.h>

/* Past this many it is some other kind of file. */
#define MAX_MISTAKES 100
/* More than any key needs, and less than a line of inih. */
#define KEY_SIZE 128

struct parser {
    struct document *document;
    struct section *section;
    unsigned line;
    char *value; /* of that line */
    int error;
    struct errmsg errmsg;
};

static int store_setting(struct parser *parser, const char *key, const char *value)
{
    if (!parser->section)
        return errmsg_set(&parser->errmsg, -EINVAL,
                          "\"%.48s\" stands before any section, such as [daemon]", key);
    if (!value)
        return errmsg_set(&parser->errmsg, -EINVAL, "the value of \"%.48s\" has no closing quote",
                          key);
    return section_set(parser->section, key, value, parser->line, &parser->errmsg);
}

static int on_key(void *context, const char *section, const char *key, const char *empty)
{
    struct parser *parser = context;
    char copy[KEY_SIZE];

    (void)section;
    (void)empty;
    text_copy(copy, sizeof(copy), key);
    parser->error = store_setting(parser, trim(copy), unquote(strip_comment(parser->value)));
    return 1;
}

/* Returns false if the line is no setting at all. */
static bool parse_setting(struct parser *parser, char *line)
{
    size_t key_len = strcspn(line, "=:");
    char head[KEY_SIZE + 1];

    if (!line[key_len])
        return false;
    line[key_len] = '\0';
    parser->value = trim(line + key_len + 1);
    parser->error = 0;
    text_format(head, sizeof(head), "%.*s=", KEY_SIZE - 1, line);
    return ini_parse_string(head, on_key, parser) == 0;
}

static int parse_header(struct parser *parser, char *line)
{
    char *close = strchr(line, ']');

    if (!close || *strip_comment(close + 1))
        return errmsg_set(&parser->errmsg, -EINVAL,
                          "a section header stands alone on its line, and ends with ]");
    *close = '\0';
    return document_add_section(parser->document, line + 1, parser->line, &parser->section,
                                &parser->errmsg);
}

/* No message quotes a line that makes no sense: it could be a secret. */
static int parse_line(struct parser *parser, char *line)
{
    if (!*line || *line == '#' || *line == ';')
        return 0;
    if (strlen(line) > CONFIG_MAX_LINE_BYTES)
        return errmsg_set(&parser->errmsg, -EINVAL, "the line is longer than %s",
                          text_size(CONFIG_MAX_LINE_BYTES).text);
    if (*line == '[') {
        parser->section = NULL;
        return parse_header(parser, line);
    }
    if (!parse_setting(parser, line))
        return errmsg_set(&parser->errmsg, -EINVAL,
                          "expected \"key = value\", a [section] or a # comment");
    return parser->error;
}

int document_parse(struct document *document, struct view bytes, struct errmsg *errmsg)
{
    struct parser parser = { .document = document };
    unsigned bad_line;
    char *text;

    if (bytes.len > CONFIG_MAX_BYTES)
        return errmsg_set(errmsg, -EFBIG, "%s: the file is larger than %s", document->path,
                          text_size(CONFIG_MAX_BYTES).text);

    int first_error = textfile_decode(bytes, &text, &bad_line);

    if (first_error == -ENOMEM)
        return errmsg_set(errmsg, first_error, "out of memory");
    if (first_error)
        return errmsg_set(errmsg, -EINVAL, "%s:%u: this is not UTF-8 or UTF-16 text",
                          document->path, bad_line);

    unsigned mistakes = 0;

    for (char *rest = text; rest && mistakes < MAX_MISTAKES;) {
        parser.line++;

        int error = parse_line(&parser, trim(strsep(&rest, "\n")));

        if (error && mistakes++ == 0)
            first_error = errmsg_set(errmsg, error, "%s:%u: %s", document->path, parser.line,
                                     parser.errmsg.text);
    }
    free(text);
    return first_error;
}
