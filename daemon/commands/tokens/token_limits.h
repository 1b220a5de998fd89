/* The limits of the token commands. VPD page 8Fh reports the first five. */
#pragma once

#include "transports/support/base.h"

#define TOKEN_MAX_RANGES 256
#define TOKEN_MAX_BYTES (16 * GIB)
#define TOKEN_OPTIMAL_BYTES (128 * MIB)
#define TOKEN_DEFAULT_TIMEOUT_S 60
#define TOKEN_MAX_TIMEOUT_S 3600

/* Windows never deletes a token, so past these counts a new one displaces an idle one. */
#define TOKEN_MAX_PER_INITIATOR 256
#define TOKEN_MAX_LIVE 1024
/* Why a token ended is known until about this many more have been made. */
#define TOKEN_REMEMBERED 65536

/* Windows allows a command 4 s. A foreground write starts nothing new after the first of these,
 * and cancels what is still under way after the second. */
#define TOKEN_WIND_DOWN_MS 2500
#define TOKEN_GIVE_UP_MS 3600
