#include "transports/support/log.h"

#include "transports/support/text.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define PERIOD_S 10
#define MESSAGES_PER_PERIOD 20
#define MESSAGE_SIZE 1024

/* Reading and writing an O_PATH descriptor fail just as they do on a closed one. */
void reserve_standard_streams(void)
{
    int fd = open("/", O_PATH | O_CLOEXEC);
    while (fd >= 0 && fd <= STDERR_FILENO)
        fd = open("/", O_PATH | O_CLOEXEC);
    if (fd >= 0)
        close(fd);
}

static void write_to_stderr(enum log_level level, const struct call_site *call_site,
                            const char *message)
{
    (void)call_site;
    const char *label = level == LEVEL_ERROR     ? "error: "
                        : level == LEVEL_WARNING ? "warning: "
                                                 : "";
    (void)fprintf(stderr, "%s: %s%s\n", program_invocation_short_name, label, message);
}

static enum log_level threshold = LEVEL_INFO;
static log_sink_fn *current_sink = write_to_stderr;

void log_set_level(enum log_level level)
{
    threshold = level;
}

void log_set_sink(log_sink_fn *sink)
{
    current_sink = sink ? sink : write_to_stderr;
}

/* Returns how many messages the period that has just ended left out. */
static unsigned renew_period(struct call_site *call_site)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC_COARSE, &now);
    if (call_site->seen > 0 && (uint64_t)now.tv_sec - call_site->period_start_s < PERIOD_S)
        return 0;
    unsigned left_out =
        call_site->seen > MESSAGES_PER_PERIOD ? call_site->seen - MESSAGES_PER_PERIOD : 0;
    call_site->period_start_s = (uint64_t)now.tv_sec;
    call_site->seen = 0;
    return left_out;
}

void log_write(struct call_site *call_site, enum log_level level, const char *format, ...)
{
    if (level > threshold)
        return;
    unsigned left_out = renew_period(call_site);
    if (++call_site->seen > MESSAGES_PER_PERIOD)
        return;

    char raw[MESSAGE_SIZE], message[2 * MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(raw, sizeof(raw), format, arguments);
    va_end(arguments);
    text_escape(message, sizeof(message), raw);
    if (left_out > 0)
        text_append(message, sizeof(message), " (%u like it were left out)", left_out);
    current_sink(level, call_site, message);
}
