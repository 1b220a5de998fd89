/* How a client finds the control socket. */
#include "daemon/config/document.h"
#include "daemon/config/paths.h"

#include <dirent.h>
#include <errno.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

/* A socket that we may not use, or that is busy, has a daemon too; one left by a crash has not. */
static bool has_daemon(const char *path)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

    if (fd < 0)
        return false;
    text_copy(address.sun_path, sizeof(address.sun_path), path);

    bool found = connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0 ||
                 errno == EAGAIN || errno == EACCES;

    close(fd);
    return found;
}

static int path_in_file(const char *path, char out[CONTROL_PATH_SIZE], struct errmsg *errmsg)
{
    struct document document = { .path = path };

    int error = document_load(&document, errmsg);
    const struct section *daemon = document.sections[SECTION_DAEMON];
    const struct setting *control = daemon ? section_get(daemon, "control") : NULL;

    if (!control)
        text_copy(out, CONTROL_PATH_SIZE, SYSTEM_CONTROL_PATH);
    else if (!*control->value || path_resolve(path, control->value, out, CONTROL_PATH_SIZE) < 0)
        error = errmsg_set(errmsg, -EINVAL, "%s:%u: control: a socket's path has 1 to %d bytes",
                           path, control->line, CONTROL_PATH_SIZE - 1);
    else
        error = 0;
    document_done(&document);
    return error;
}

/* Leaves @out alone if this user runs none. */
static int find_user_daemon(char out[CONTROL_PATH_SIZE], struct errmsg *errmsg)
{
    char folder[LOCATOR_PATH_SIZE], path[CONTROL_PATH_SIZE];
    unsigned found = 0;

    if (user_control_folder(folder, sizeof(folder), errmsg) < 0)
        return 0;

    DIR *listing = opendir(folder);

    if (!listing)
        return 0;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        const char *extension = strrchr(entry->d_name, '.');

        if (!extension || strcmp(extension, ".sock") != 0 ||
            !text_format(path, sizeof(path), "%s/%s", folder, entry->d_name) || !has_daemon(path))
            continue;
        text_copy(out, CONTROL_PATH_SIZE, path);
        found++;
    }
    closedir(listing);
    if (found > 1)
        return errmsg_set(errmsg, -EINVAL,
                          "%u daemons have a socket in %s; choose one with --control", found,
                          folder);
    return 0;
}

int config_control_path(const char *path, char out[CONTROL_PATH_SIZE], struct errmsg *errmsg)
{
    if (path)
        return path_in_file(path, out, errmsg);
    /* The system's file may be missing, closed to this user, or halfway through an edit. */
    if (path_in_file(config_default_path, out, errmsg) < 0)
        text_copy(out, CONTROL_PATH_SIZE, SYSTEM_CONTROL_PATH);
    return has_daemon(out) ? 0 : find_user_daemon(out, errmsg);
}
