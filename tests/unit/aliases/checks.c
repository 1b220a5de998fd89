#include "tests/unit/aliases/checks.h"

#include <stdlib.h>
#include <string.h>

unsigned sense_of(struct scsi_result result)
{
    assert_int_equal(result.status, result.key != 0 ? 2 : 0);
    return (unsigned)result.key << 16 | result.code;
}

struct view cut(struct view whole, size_t len)
{
    uint8_t *copy = malloc(len > 0 ? len : 1);
    assert_non_null(copy);
    return (struct view){ memcpy(copy, whole.data, len), len };
}

const char *locator_text(const struct locator *locator)
{
    static char text[1024];
    locator_format(locator, text, sizeof(text));
    return text;
}
