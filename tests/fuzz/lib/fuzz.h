/* What the fuzz targets share. Each is linked with libFuzzer, or with the corpus player. */
#pragma once

#include "transports/scsi/bytes.h"

#include <assert.h>

/* Each target defines this. */
void fuzz_one(struct view input);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t len);

/* 0 once @rest is used up. */
uint8_t fuzz_byte(struct view *rest);
/* Takes a 16-bit length and that many bytes, or as many as are left. The result is a copy of just
 * that size, so that ASan sees a read past its end. It lasts as long as the input. */
struct view fuzz_piece(struct view *rest);
/* The same for all of @bytes, and for them as a string. */
struct view fuzz_copy(struct view bytes);
const char *fuzz_text(struct view bytes);
