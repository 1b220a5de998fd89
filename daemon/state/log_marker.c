/* The file that vouches for the write-intent logs; see stored_sets.h. It has a thread of its own,
 * since it is needed when the database's is stuck. Removing a file also works on a full disk. */
#include "daemon/state/database.h"
#include "daemon/state/stored_sets.h"
#include "transports/support/files.h"
#include "transports/support/log.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

struct log_marker {
    struct loop *loop;
    struct workers *thread;
    struct work work;
    bool usable; /* every log in the database was made while the file was there */
    bool wanted, may_exist, busy, creates;
    unsigned doubts;
    int error;
    char path[LOCATOR_PATH_SIZE + 16];
};

static void review(struct log_marker *marker);

static void change_file(struct work *work)
{
    struct log_marker *marker = CONTAINER_OF(work, struct log_marker, work);
    int result = marker->creates ? open(marker->path, O_WRONLY | O_CREAT | O_CLOEXEC, 0600)
                                 : unlink(marker->path);

    marker->error = result < 0 && (marker->creates || errno != ENOENT) ? -errno : 0;
    if (marker->creates && result >= 0)
        close(result);
    if (!marker->error)
        marker->error = sync_folder_of(marker->path);
}

static void file_changed(struct work *work)
{
    struct log_marker *marker = CONTAINER_OF(work, struct log_marker, work);
    int error = work->skipped ? -ENOMEM : marker->error;

    marker->busy = false;
    if (error && !marker->creates) {
        log_error("cannot remove %s: %s; if the daemon crashes before the state database works "
                  "again, remove it before the next start",
                  marker->path, strerror(-error));
        return;
    }
    if (error)
        log_warning("cannot make %s, so a restart will count everything as changed: %s",
                    marker->path, strerror(-error));
    marker->may_exist = marker->creates;
    review(marker);
}

static void review(struct log_marker *marker)
{
    bool creates = marker->usable && marker->wanted && marker->doubts == 0;

    if (marker->busy || creates == marker->may_exist)
        return;
    marker->busy = true;
    marker->creates = creates;
    marker->work = (struct work){ .run = change_file, .done = file_changed };
    work_submit(marker->thread, &marker->work);
}

struct log_marker *log_marker_open(struct loop *loop, const struct database *database)
{
    struct log_marker *marker = calloc(1, sizeof(*marker));

    if (!marker || !(marker->thread = workers_new(loop, "marker", 1))) {
        free(marker);
        return NULL;
    }
    marker->loop = loop;
    text_format(marker->path, sizeof(marker->path), "%s-logs", database->path);
    marker->wanted = marker->may_exist = access(marker->path, F_OK) == 0;
    marker->usable =
        marker->may_exist ||
        sql_run(database->db, "DELETE FROM set_pages WHERE name GLOB '" INTENT_LOG_PREFIX "*'",
                NULL) == SQLITE_OK;
    return marker;
}

void log_marker_close(struct log_marker *marker)
{
    while (marker->busy)
        loop_step(marker->loop);
    workers_free(marker->thread);
    free(marker);
}

bool log_marker_is_usable(const struct log_marker *marker)
{
    return marker->usable;
}

void state_use_intent_logs(struct state *state)
{
    state_log_marker(state)->wanted = true;
    review(state_log_marker(state));
}

void state_begin_log_doubt(struct state *state)
{
    state_log_marker(state)->doubts++;
    review(state_log_marker(state));
}

void state_end_log_doubt(struct state *state)
{
    state_log_marker(state)->doubts--;
    review(state_log_marker(state));
}

bool state_log_doubt_is_noted(const struct state *state)
{
    return !state_log_marker(state)->may_exist && !state_log_marker(state)->busy;
}
