/* Text files as editors save them: any byte-order mark, UTF-8, UTF-16 or UTF-32, any line end. */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/support/text.h"

/* Reads at most @max_bytes into memory from malloc(). Returns 0 or a negative errno, which is
 * -EFBIG for a longer file. */
int textfile_read(int fd, size_t max_bytes, uint8_t **out, size_t *out_len);
/* Gives a string from malloc() with no mark and "\n" for each line end. Bytes of other encodings
 * pass through. Returns 0, -ENOMEM, or -EILSEQ with the line at which @bytes stop being text. */
int textfile_decode(struct view bytes, char **out, unsigned *bad_line);
/* Reads the one line of the open file @path, which may be a secret: copies of it are wiped, and
 * @errmsg never quotes it. Returns 0 or a negative errno. */
int textfile_read_line(int fd, const char *path, size_t max_bytes, char *out, size_t size,
                       struct errmsg *errmsg);

/* Cuts white space off both ends, in place, the kinds that word processors leave included. */
char *trim(char *text);
/* Cuts off a trailing comment, then trims. A comment starts with # or ; after a space and outside
 * quotes. */
char *strip_comment(char *text);
/* Takes off one pair of straight or curly quotes, if it encloses all of @text. Returns NULL if a
 * quote opens and never closes. */
char *unquote(char *text);
