/* The table that `copy --batch` takes, as spreadsheets save it: cells between commas, semicolons,
 * tabs or bars, quoted as in RFC 4180, in any encoding of textfile.h. The header is the first row
 * that names both a source and a destination column. What is above it, the other columns, blank
 * rows and comments are passed over. */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/support/text.h"

#define BATCH_FILE_MAX_BYTES (4 * MIB)

struct batch_row {
    unsigned number; /* as a spreadsheet shows it */
    char *source, *destination;
};

struct batch_file {
    struct batch_row *rows;
    size_t count; /* at least 1 */
};

/* Returns 0, or -EINVAL or -ENOMEM with a message that names the row at fault. */
int batch_file_parse(struct view bytes, size_t max_rows, struct batch_file *out,
                     struct errmsg *errmsg);
void batch_file_done(struct batch_file *file);
