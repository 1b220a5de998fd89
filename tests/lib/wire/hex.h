/* Wire bytes written out in hex, so that a test shows exactly what is sent and expected. */
#pragma once

#include "transports/scsi/bytes.h"

/* Pairs of hex digits, with any spaces between pairs; "00*12" repeats a byte. The bytes last as
 * long as the program. */
PRINTF_LIKE(1) struct view hex(const char *format, ...);

#define assert_hex(data, len, ...) check_hex(data, len, hex(__VA_ARGS__), __FILE__, __LINE__)
void check_hex(const uint8_t *data, size_t len, struct view expected, const char *file, int line);
