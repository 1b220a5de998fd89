/* Logging, from the loop's thread only. Messages may quote outside text: control characters are
 * escaped, and each call site is rate-limited. Never pass a secret. */
#pragma once

#include "transports/support/base.h"

/* The values are syslog's. */
enum log_level {
    LEVEL_NONE = 0, /* for log_set_level() */
    LEVEL_ERROR = 3,
    LEVEL_WARNING = 4,
    LEVEL_INFO = 6,
    LEVEL_DEBUG = 7
};

struct call_site {
    const char *file;
    int line;
    uint64_t period_start_s;
    unsigned seen;
};

typedef void log_sink_fn(enum log_level level, const struct call_site *call_site,
                         const char *message);

/* Call it before opening anything. A closed standard stream's number would go to the next file,
 * which would then receive our messages, and libuv aborts when it closes such a number. */
void reserve_standard_streams(void);

/* The defaults are LEVEL_INFO and standard error. */
void log_set_level(enum log_level level);
void log_set_sink(log_sink_fn *sink);

PRINTF_LIKE(3)
void log_write(struct call_site *call_site, enum log_level level, const char *format, ...);

#define LOG_AT(level, ...)                                                           \
    do {                                                                             \
        static struct call_site call_site_ = { .file = __FILE__, .line = __LINE__ }; \
        log_write(&call_site_, level, __VA_ARGS__);                                  \
    } while (0)

#define log_error(...) LOG_AT(LEVEL_ERROR, __VA_ARGS__)
#define log_warning(...) LOG_AT(LEVEL_WARNING, __VA_ARGS__)
#define log_info(...) LOG_AT(LEVEL_INFO, __VA_ARGS__)
#define log_debug(...) LOG_AT(LEVEL_DEBUG, __VA_ARGS__)
