/* What systemd is told: state, signs of life, and log entries with fields. Without systemd, none of
 * it has any effect. */
#pragma once

#include "transports/support/loop.h"

/* Sends the log to the journal if that is where standard error leads. */
void use_journal_if_connected(void);

/* @status is what `systemctl status` shows. */
void notify_ready(const char *status);
void notify_reloading(void);
void notify_stopping(void);
void notify_failed(const char *status);

/* Zero it before use. The signs of life come from the loop, so they end if it hangs. */
struct watchdog {
    struct loop *loop;
    struct timer timer;
    uint64_t interval_ms;
};

void watchdog_start(struct watchdog *watchdog, struct loop *loop);
void watchdog_stop(struct watchdog *watchdog);
