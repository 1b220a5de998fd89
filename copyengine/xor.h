/* XOR of buffers, by ISA-L wherever their alignment lets it. */
#pragma once

#include "transports/support/base.h"

#define XOR_MAX_BUFFERS 64

/* @out receives the XOR of @count sources, and may be the first of them. */
void xor_buffers(uint8_t *out, uint8_t *const *sources, size_t count, size_t len);
void xor_into(uint8_t *target, uint8_t *source, size_t len);
