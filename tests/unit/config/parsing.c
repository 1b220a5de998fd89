#include "tests/unit/config/parsing.h"

#include <string.h>

struct view view_of_text(const char *text)
{
    return (struct view){ (const uint8_t *)text, strlen(text) };
}

struct config *accept_bytes(struct view bytes)
{
    struct config *config = NULL;
    struct errmsg errmsg;

    if (config_parse(bytes, TEST_PATH, CONFIG_SKIP_SECRETS, &config, &errmsg) < 0)
        fixture_fail("refused: %s", errmsg.text);
    return config;
}

struct config *accept_text(const char *text)
{
    return accept_bytes(view_of_text(text));
}

const char *refuse_bytes(struct view bytes)
{
    struct config *config = NULL;
    struct errmsg errmsg;

    if (config_parse(bytes, TEST_PATH, CONFIG_SKIP_SECRETS, &config, &errmsg) == 0)
        fixture_fail("accepted: %.*s", (int)min_u64(bytes.len, 300), bytes.data);
    assert_null(config);
    return scratch_text("%s", errmsg.text);
}

const char *refuse_text(const char *text)
{
    return refuse_bytes(view_of_text(text));
}
