#include "daemon/state/folder_lock.h"
#include "daemon/config/paths.h"
#include "daemon/state/database.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

static bool is_locked(const char *path)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    bool locked = fd >= 0 && flock(fd, LOCK_SH | LOCK_NB) < 0 && errno == EWOULDBLOCK;

    if (fd >= 0)
        close(fd);
    return locked;
}

/* A daemon that crashed leaves its name behind, so only a database that is locked counts. */
static bool find_database_in_use(const char *folder, char out[PATH_MAX])
{
    DIR *listing = opendir(folder);
    bool found = false;

    if (!listing)
        return false;
    for (const struct dirent *entry; !found && (entry = readdir(listing));) {
        const char *suffix = strrchr(entry->d_name, '-');

        found = suffix && strcmp(suffix, HOLDER_SUFFIX) == 0 &&
                text_format(out, PATH_MAX, "%s/%.*s", folder, (int)(suffix - entry->d_name),
                            entry->d_name) &&
                is_locked(out);
    }
    closedir(listing);
    return found;
}

static int fail_in_use(const char *folder, struct errmsg *errmsg)
{
    char database[PATH_MAX];

    return errmsg_set(errmsg, -EBUSY,
                      "the state folder %s is in use by another xcopyd, %s; stop that one first, "
                      "as a daemon with failover shares its folder with none",
                      folder,
                      database_holder(find_database_in_use(folder, database) ? database : "").text);
}

int state_folder_lock(const char *database_path, bool alone, int *fd, struct errmsg *errmsg)
{
    char path[PATH_MAX];

    /* If this fails, opening the database says why. */
    (void)path_make_parents(database_path, 0700);
    if (!realpath(database_path, path))
        text_copy(path, sizeof(path), database_path);

    const char *folder = dirname(path);

    *fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    int error = *fd < 0 ? -errno : lock_patiently(*fd, alone ? LOCK_EX : LOCK_SH);

    if (!error)
        return 0;
    if (*fd >= 0)
        close(*fd);
    *fd = -1;
    if (error == -EWOULDBLOCK)
        return fail_in_use(folder, errmsg);
    return alone ? errmsg_set(errmsg, error, "cannot lock the state folder %s: %s", folder,
                              strerror(-error))
                 : 0;
}
