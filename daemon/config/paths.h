/* Where files are: relative to a configuration file, and by default. */
#pragma once

#include "daemon/config/config.h"

#define SYSTEM_STATE_PATH "/var/lib/xcopyd/state.db"
#define SYSTEM_CONTROL_PATH "/run/xcopyd/control.sock"
/* What the files of a daemon at the default address are called. */
#define USUAL_INSTANCE "127.0.0.1-3260"

/* Makes @path absolute, starting from the folder of @file, or the working folder if that is NULL.
 * Drops "." and doubled slashes, and follows no link. Returns 0 or a negative errno. */
int path_resolve(const char *file, const char *path, char *out, size_t size);
/* Makes the missing folders above @path, with @mode. Returns 0 or a negative errno. */
int path_make_parents(const char *path, unsigned mode);

/* The folders of the daemons that this user starts without a file. Neither need exist yet. Both
 * fail if the only folder left belongs to somebody else. */
int user_state_folder(char *out, size_t size, struct errmsg *errmsg);
int user_control_folder(char *out, size_t size, struct errmsg *errmsg);
