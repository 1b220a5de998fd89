/* What the tests of this folder share. */
#pragma once

#include <setjmp.h>
#include <stdarg.h>
#include <stddef.h>
#include <stdint.h>

#include <cmocka.h>

#include <stdlib.h>
#include <string.h>

#include "aliases/locator.h"

/* The bytes of a string literal, without the NUL that the compiler adds. */
#define BYTES(literal) ((struct view){ (const uint8_t *)(literal), sizeof(literal) - 1 })

#define assert_good(result) assert_int_equal(sense_of(result), 0)
#define assert_sense(result, key_and_code) assert_int_equal(sense_of(result), key_and_code)

/* 0x052600 for 05/26/00. */
unsigned sense_of(struct scsi_result result);

/* On the heap, so that the sanitizer sees a read past its end. Free its data. */
struct view cut(struct view whole, size_t len);

const char *locator_text(const struct locator *locator);
