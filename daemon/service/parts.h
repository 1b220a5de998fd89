/* Opens and closes the parts of the daemon in the order in which they depend on each other. */
#pragma once

#include "daemon/config/config.h"
#include "daemon/services.h"

struct control;

/* Zero it, and set services.loop. */
struct parts {
    struct services services;
    struct control *control;
    int folder_lock_fd;
    bool has_folder_lock;
};

/* Both run the loop while they wait. After parts_open() the daemon listens; disks open, and saved
 * jobs wait, in the background. parts_close() also undoes a parts_open() that failed. */
int parts_open(struct parts *parts, struct config *config, struct errmsg *errmsg);
void parts_close(struct parts *parts);
