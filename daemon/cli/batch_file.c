#include "daemon/cli/batch_file.h"

#include "daemon/config/textfile.h"

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define DELIMITERS ",;\t|"
#define MAX_ROWS_ABOVE_HEADER 100
#define CELL_SIZE 4096
/* "Destination (GB)" gives way to "Destination disk", but not to "Target". */
#define RANK_WITH_NOTE 9

enum {
    SOURCE,
    DESTINATION,
    SIDES
};

static const char *const side_names[SIDES] = { "source", "destination" };
/* Without case, spaces or punctuation, and the best first. */
static const char *const headings[SIDES][10] = {
    { "source", "sourcedevice", "sourcedisk", "sourceurl", "sourcepath", "src", "from" },
    { "destination", "destinationdevice", "destinationdisk", "destinationurl", "destinationpath",
      "dest", "dst", "target", "to" },
};

struct reader {
    const char *at;
    char delimiter;
    bool row_has_ended;
    bool quote_is_open; /* to the end of the text */
    bool cell_is_cut;
    char cell[CELL_SIZE];
};

struct header {
    size_t columns[SIDES];
    size_t width;
    bool is_ambiguous[SIDES];
};

/* Returns the next cell, trimmed. It lasts until the next call. */
static char *read_cell(struct reader *reader)
{
    const char *at = reader->at;
    size_t len = 0;
    bool is_quoted = at[strspn(at, " ")] == '"';
    at += is_quoted ? strspn(at, " ") + 1 : 0;
    reader->cell_is_cut = false;
    for (; *at && (is_quoted || (*at != reader->delimiter && *at != '\n')); at++) {
        if (is_quoted && *at == '"' && at[1] != '"') {
            is_quoted = false;
            continue;
        }
        at += is_quoted && *at == '"';
        if (len + 1 < sizeof(reader->cell))
            reader->cell[len++] = *at;
        else
            reader->cell_is_cut = true;
    }
    reader->cell[len] = '\0';
    reader->quote_is_open = is_quoted;
    reader->row_has_ended = *at != reader->delimiter;
    reader->at = at + (*at != '\0');
    return trim(reader->cell);
}

/* The lower the better; SIZE_MAX if it is no heading of that side. */
static size_t heading_rank(const char *cell, size_t side)
{
    char plain[32];
    size_t len = 0;
    for (; *cell && *cell != '(' && len + 1 < sizeof(plain); cell++)
        if (isalnum((unsigned char)*cell))
            plain[len++] = (char)tolower((unsigned char)*cell);
    plain[len] = '\0';
    for (size_t i = 0; headings[side][i]; i++)
        if (strcmp(plain, headings[side][i]) == 0)
            return *cell == '(' ? max_u64(2 * i + 1, RANK_WITH_NOTE) : 2 * i;
    return SIZE_MAX;
}

static bool read_header(struct reader *reader, struct header *out)
{
    size_t best[SIDES] = { SIZE_MAX, SIZE_MAX };
    *out = (struct header){ 0 };
    do {
        const char *cell = read_cell(reader);
        for (size_t side = 0; side < SIDES; side++) {
            size_t rank = heading_rank(cell, side);
            if (rank == SIZE_MAX || rank > best[side])
                continue;
            out->is_ambiguous[side] = rank == best[side];
            out->columns[side] = out->width;
            best[side] = rank;
        }
        out->width++;
    } while (!reader->row_has_ended);
    return best[SOURCE] != SIZE_MAX && best[DESTINATION] != SIZE_MAX && !reader->quote_is_open;
}

/* Each line is tried by itself, so that a stray quote in a title does no harm. */
static int find_header(const char *text, struct reader *reader, struct header *header,
                       unsigned *number, struct errmsg *errmsg)
{
    for (*number = 1; *text && *number <= MAX_ROWS_ABOVE_HEADER + 1; ++*number) {
        for (const char *delimiter = DELIMITERS; *delimiter; delimiter++) {
            reader->at = text;
            reader->delimiter = *delimiter;
            if (!read_header(reader, header))
                continue;
            for (size_t side = 0; side < SIDES; side++)
                if (header->is_ambiguous[side])
                    return errmsg_set(errmsg, -EINVAL, "row %u has two columns for the %s", *number,
                                      side_names[side]);
            return 0;
        }
        text += strcspn(text, "\n");
        text += *text != '\0';
    }
    return errmsg_set(errmsg, -EINVAL,
                      "it has no header: put a row with the column names \"source\" and "
                      "\"destination\" above the disks");
}

/* "#3" numbers a row. */
static bool is_comment(const char *first_cell)
{
    return first_cell[0] == '#' && first_cell[1 + strspn(first_cell + 1, " 0123456789")] != '\0';
}

static int keep_name(const struct reader *reader, char *cell, size_t side, char **out,
                     struct errmsg *errmsg)
{
    char escaped[CELL_SIZE];
    char *name = unquote(cell);
    name = name ? trim(name) : cell;
    if (reader->cell_is_cut)
        return errmsg_set(errmsg, -EINVAL, "the %s is longer than %d bytes", side_names[side],
                          CELL_SIZE - 1);
    if (!text_escape(escaped, sizeof(escaped), name) || strcmp(escaped, name) != 0)
        return errmsg_set(errmsg, -EINVAL,
                          "the %s has a control character, or one that is not UTF-8; save the "
                          "table as \"CSV UTF-8\"",
                          side_names[side]);
    *out = name[0] ? strdup(name) : NULL;
    return name[0] && !*out ? errmsg_set(errmsg, -ENOMEM, "out of memory") : 0;
}

/* Leaves both @names NULL for a row to pass over. The caller frees them, also after an error. */
static int read_row(struct reader *reader, const struct header *header, char *names[SIDES],
                    struct errmsg *errmsg)
{
    bool skips = false;
    size_t column = 0;
    do {
        char *cell = read_cell(reader);
        skips |= column == 0 && is_comment(cell);
        if (reader->quote_is_open)
            return errmsg_set(errmsg, -EINVAL, "a quote opens and never closes");
        /* The cells before it may have been pushed into the wrong columns. */
        if (!skips && column >= header->width && cell[0])
            return errmsg_set(errmsg, -EINVAL,
                              "it has more cells than the header; give each column a name, and put "
                              "a cell that holds '%c' in quotes",
                              reader->delimiter);
        for (size_t side = 0; !skips && side < SIDES; side++) {
            int error = column == header->columns[side]
                            ? keep_name(reader, cell, side, &names[side], errmsg)
                            : 0;
            if (error < 0)
                return error;
        }
        column++;
    } while (!reader->row_has_ended);
    if (!names[SOURCE] != !names[DESTINATION])
        return errmsg_set(errmsg, -EINVAL, "it has no %s; fill that in, or delete the row",
                          side_names[names[SOURCE] ? DESTINATION : SOURCE]);
    return 0;
}

static bool repeats_header(char *const names[SIDES])
{
    return heading_rank(names[SOURCE], SOURCE) <= RANK_WITH_NOTE &&
           heading_rank(names[DESTINATION], DESTINATION) <= RANK_WITH_NOTE;
}

static int read_rows(const char *text, size_t max_rows, struct batch_file *file,
                     struct errmsg *errmsg)
{
    struct reader reader;
    struct header header = { 0 };
    unsigned number;
    int error = find_header(text, &reader, &header, &number, errmsg);
    while (error == 0 && *reader.at) {
        char *names[SIDES] = { NULL, NULL };
        number++;
        error = read_row(&reader, &header, names, errmsg);
        bool counts = error == 0 && names[SOURCE] && !repeats_header(names);
        if (counts && file->count == max_rows)
            error = errmsg_set(errmsg, -EINVAL, "a batch has at most %zu copies; split the table",
                               max_rows);
        if (error == 0 && counts) {
            file->rows[file->count++] =
                (struct batch_row){ number, names[SOURCE], names[DESTINATION] };
            continue;
        }
        free(names[SOURCE]);
        free(names[DESTINATION]);
        if (error < 0)
            errmsg_set(errmsg, error, "row %u: %s", number, errmsg->text);
    }
    if (error == 0 && file->count == 0)
        return errmsg_set(errmsg, -EINVAL, "it has no row under its header");
    return error;
}

int batch_file_parse(struct view bytes, size_t max_rows, struct batch_file *out,
                     struct errmsg *errmsg)
{
    char *text = NULL;
    unsigned bad_line;
    struct batch_file file = { .rows = calloc(max_rows, sizeof(*file.rows)) };
    int error = file.rows ? textfile_decode(bytes, &text, &bad_line) : -ENOMEM;
    if (error == -EILSEQ)
        error = errmsg_set(errmsg, -EINVAL,
                           "line %u is not text; if this is a workbook, save the sheet as CSV",
                           bad_line);
    else if (error < 0)
        errmsg_set(errmsg, error, "out of memory");
    else
        error = read_rows(text, max_rows, &file, errmsg);
    free(text);
    if (error < 0)
        batch_file_done(&file);
    else
        *out = file;
    return error;
}

void batch_file_done(struct batch_file *file)
{
    for (size_t i = 0; i < file->count; i++) {
        free(file->rows[i].source);
        free(file->rows[i].destination);
    }
    free(file->rows);
    *file = (struct batch_file){ 0 };
}
