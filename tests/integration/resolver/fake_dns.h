/* A DNS that never leaves the test's process: it replaces getaddrinfo() in this folder's programs.
 */
#pragma once

#include <stdbool.h>

/* @name is borrowed, and may have several addresses. */
void dns_add(const char *name, const char *host);

void dns_clear(void);

/* While it is frozen, names that begin with "slow" get no answer. */
void dns_freeze(bool frozen);

/* How many names were asked for since the last call. */
unsigned dns_questions(void);
