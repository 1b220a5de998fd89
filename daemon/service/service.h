/* The daemon's life: start-up, signals and shutdown. */
#pragma once

#include "daemon/config/config.h"

/* How long start-up waits for the disks' first try. */
#define START_WAIT_S 20

/* Call it first: keeps a SIGHUP for later, and sets signals and limits to suit a server. */
void service_prepare_process(void);
/* Serves until SIGTERM or SIGINT, and returns the exit status. A reload reads @config_path, which
 * may be NULL. */
int service_run(struct config *config, const char *config_path);

/* "2 disks, 1 array and 0 hosts on 127.0.0.1:3260". */
struct errmsg describe_config(const struct config *config);
void log_config_warnings(const struct config *config);
