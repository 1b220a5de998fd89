#include "daemon/service/systemd.h"
#include "transports/support/log.h"
#include "transports/support/text.h"

#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <systemd/sd-daemon.h>
#include <time.h>
#include <unistd.h>

/* The entry names the line that logged it, not this file. */
#define SD_JOURNAL_SUPPRESS_LOCATION
#include <systemd/sd-journal.h>

#define SIGNS_PER_TIMEOUT 3

static void write_to_journal(enum log_level level, const struct call_site *site,
                             const char *message)
{
    const char *file = site->file + strspn(site->file, "./");
    const char *last_slash = strrchr(file, '/');

    if (sd_journal_send("MESSAGE=%s", message, "PRIORITY=%d", (int)level, "CODE_FILE=%s", file,
                        "CODE_LINE=%d", site->line, "XCOPYD_PART=%.*s",
                        last_slash ? (int)(last_slash - file) : 0, file, "SYSLOG_IDENTIFIER=xcopyd",
                        NULL) < 0)
        (void)fprintf(stderr, "<%d>%s\n", (int)level, message);
}

/* A child of a service inherits the variable, even if its output goes elsewhere. */
void use_journal_if_connected(void)
{
    const char *stream = getenv("JOURNAL_STREAM");
    struct stat status;
    char own[48];

    if (!stream || fstat(STDERR_FILENO, &status) < 0)
        return;
    text_format(own, sizeof(own), "%ju:%ju", (uintmax_t)status.st_dev, (uintmax_t)status.st_ino);
    if (strcmp(stream, own) == 0)
        log_set_sink(write_to_journal);
}

/* A line break in @status would start another assignment. */
static void notify(const char *assignments, const char *status)
{
    char escaped[1024];

    text_escape(escaped, sizeof(escaped), status);
    sd_notifyf(0, "%sSTATUS=%s", assignments, escaped);
}

void notify_ready(const char *status)
{
    notify("READY=1\n", status);
}

void notify_reloading(void)
{
    struct timespec now;

    clock_gettime(CLOCK_MONOTONIC, &now);
    sd_notifyf(0, "RELOADING=1\nMONOTONIC_USEC=%" PRIu64,
               (uint64_t)now.tv_sec * 1000000 + (uint64_t)now.tv_nsec / 1000);
}

void notify_stopping(void)
{
    notify("STOPPING=1\n", "stopping");
}

void notify_failed(const char *status)
{
    notify("", status);
}

static void give_sign_of_life(struct timer *timer)
{
    struct watchdog *watchdog = CONTAINER_OF(timer, struct watchdog, timer);

    sd_notify(0, "WATCHDOG=1");
    timer_start(watchdog->loop, timer, watchdog->interval_ms, give_sign_of_life);
}

void watchdog_start(struct watchdog *watchdog, struct loop *loop)
{
    uint64_t timeout_us;

    if (sd_watchdog_enabled(0, &timeout_us) <= 0)
        return;
    watchdog->loop = loop;
    watchdog->interval_ms = max_u64(timeout_us / 1000 / SIGNS_PER_TIMEOUT, 1);
    give_sign_of_life(&watchdog->timer);
}

void watchdog_stop(struct watchdog *watchdog)
{
    timer_stop(&watchdog->timer);
}
