/* The control socket without xcopyctl, which takes too long to start thousands of times. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"

#include <jansson.h>

int control_connect(const struct xcopyd *daemon);
/* Takes over @request, and returns the whole answer. */
json_t *control_ask(const struct xcopyd *daemon, json_t *request);
