/* Parsing a configuration from a string, for the tests in this folder. */
#pragma once

#include "daemon/config/config.h"
#include "tests/lib/fixtures/fixtures.h"

#include <errno.h>
#include <string.h>

#define TEST_PATH "/etc/x/test.conf"

struct view view_of_text(const char *text);
struct config *accept_bytes(struct view bytes);
struct config *accept_text(const char *text);

/* Returns the message. */
const char *refuse_bytes(struct view bytes);

const char *refuse_text(const char *text);
