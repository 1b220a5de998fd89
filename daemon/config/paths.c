#include "daemon/config/paths.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

/* What follows the control folder in a socket's path, at its longest. */
#define SOCKET_NAME_ROOM sizeof("/ffff-ffff-ffff-ffff-ffff-ffff-ffff-ffff-65535.sock")

static bool append_components(char *out, size_t size, const char *path, size_t len)
{
    for (size_t at = 0; at < len;) {
        size_t part = strcspn(path + at, "/");

        if (part > 0 && !(part == 1 && path[at] == '.') &&
            !text_append(out, size, "/%.*s", (int)part, path + at))
            return false;
        at += part + 1;
    }
    return true;
}

int path_resolve(const char *file, const char *path, char *out, size_t size)
{
    const char *last_slash = file && *path != '/' ? strrchr(file, '/') : NULL;

    *out = '\0';
    if (*path != '/' && !(file && *file == '/')) {
        if (!getcwd(out, size))
            return -errno;
        if (strcmp(out, "/") == 0)
            *out = '\0';
    }
    if ((last_slash && !append_components(out, size, file, (size_t)(last_slash - file))) ||
        !append_components(out, size, path, strlen(path)))
        return -ENAMETOOLONG;
    if (!*out)
        text_copy(out, size, "/");
    return 0;
}

int path_make_parents(const char *path, unsigned mode)
{
    char folder[LOCATOR_PATH_SIZE];

    if (!text_copy(folder, sizeof(folder), path))
        return -ENAMETOOLONG;
    for (char *slash = strchr(folder, '/'); slash; slash = strchr(slash + 1, '/')) {
        *slash = '\0';
        if (*folder && access(folder, F_OK) < 0 && mkdir(folder, mode) < 0 && errno != EEXIST)
            return -errno;
        *slash = '/';
    }
    return 0;
}

/* su and sudo can leave a variable that points into another user's files. */
static const char *own_folder(const char *variable)
{
    const char *path = getenv(variable);
    struct stat status;

    if (!path || *path != '/')
        return NULL;
    if (stat(path, &status) < 0)
        return errno == ENOENT && strcmp(variable, "XDG_STATE_HOME") == 0 ? path : NULL;
    return status.st_uid == geteuid() ? path : NULL;
}

/* Anyone could have made it first, so it is made here and then checked. */
static int shared_folder(char *out, size_t size, struct errmsg *errmsg)
{
    struct stat status;

    text_format(out, size, "/var/tmp/xcopyd-%u", geteuid());
    if ((mkdir(out, 0700) < 0 && errno != EEXIST) || lstat(out, &status) < 0)
        return errmsg_set(errmsg, -EACCES, "cannot make %s: %s", out, strerror(errno));
    if (!S_ISDIR(status.st_mode) || status.st_uid != geteuid() || (status.st_mode & 077))
        return errmsg_set(errmsg, -EACCES, "%s is not a private folder of this user", out);
    return 0;
}

int user_state_folder(char *out, size_t size, struct errmsg *errmsg)
{
    const char *state = own_folder("XDG_STATE_HOME"), *home = own_folder("HOME");

    if (state && text_format(out, size, "%s/xcopyd", state))
        return 0;
    if (home && text_format(out, size, "%s/.local/state/xcopyd", home))
        return 0;
    return shared_folder(out, size, errmsg);
}

int user_control_folder(char *out, size_t size, struct errmsg *errmsg)
{
    const char *runtime = own_folder("XDG_RUNTIME_DIR");
    size_t room = min_u64(size, CONTROL_PATH_SIZE - SOCKET_NAME_ROOM);

    if (runtime && text_format(out, room, "%s/xcopyd", runtime))
        return 0;
    if (user_state_folder(out, size, errmsg) == 0 && strlen(out) < room)
        return 0;
    return shared_folder(out, size, errmsg);
}
