/* The CHAP keys of [array] and [host]. A secret is read from a file or a systemd credential, and no
 * message quotes it. */
#include "daemon/config/loader.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define SECRET_FILE_MAX_BYTES 2048
/* RFC 7143 9.2.1 asks for 96 bits. */
#define SECRET_ADVISED_LEN 12

static struct chap *chap_of_key(const struct loader *loader)
{
    return strncmp(loader->key, "mutual_", 7) == 0 ? loader->mutual_chap : loader->chap;
}

int apply_chap_user(struct loader *loader, char *value)
{
    if (!text_copy(chap_of_key(loader)->user, SECRET_SIZE, value))
        return loader_fail(loader, "the name is longer than %d bytes", SECRET_SIZE - 1);
    return 0;
}

static int read_open_secret(struct loader *loader, const char *path, int fd)
{
    struct stat status;
    struct errmsg errmsg;
    char *secret = chap_of_key(loader)->secret;

    if (fstat(fd, &status) < 0 || !S_ISREG(status.st_mode))
        return loader_fail(loader, "%s is not a regular file", path);
    if (status.st_mode & S_IROTH)
        loader_warn(loader, "every user can read %s", path);

    int error = textfile_read_line(fd, path, SECRET_FILE_MAX_BYTES, secret, SECRET_SIZE, &errmsg);

    if (error)
        return error == -ENOMEM ? loader_no_memory(loader) : loader_fail(loader, "%s", errmsg.text);

    size_t len = strlen(secret);

    if (len < SECRET_ADVISED_LEN)
        loader_warn(loader, "the secret is shorter than %d bytes", SECRET_ADVISED_LEN);
    if (*secret == ' ' || secret[len - 1] == ' ')
        loader_warn(loader, "the secret starts or ends with a space, which counts as part of it");
    return 0;
}

static int read_secret(struct loader *loader, const char *path)
{
    if (loader->secrets == CONFIG_SKIP_SECRETS)
        return 0;

    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);

    if (fd < 0)
        return loader_fail(loader, "cannot read %s: %s", path, strerror(errno));

    int error = read_open_secret(loader, path, fd);

    close(fd);
    return error;
}

int apply_secret_file(struct loader *loader, char *value)
{
    char *path;
    int error = read_path(loader, value, &path);

    if (error)
        return error;
    error = read_secret(loader, path);
    free(path);
    return error;
}

/* The unit loads the folder "credentials" beside the file, whose entries systemd prefixes. Outside
 * the unit, as for --check, that folder is read directly. */
int apply_secret_credential(struct loader *loader, char *value)
{
    const char *folder = getenv("CREDENTIALS_DIRECTORY");
    char path[LOCATOR_PATH_SIZE];

    if (strchr(value, '/') || *value == '.' || strlen(value) > 200)
        return loader_fail(loader, "\"%.64s\" is not the name of a credential", value);
    if (!folder || loader->secrets == CONFIG_SKIP_SECRETS) {
        text_format(path, sizeof(path), "credentials/%s", value);
        return apply_secret_file(loader, path);
    }
    text_format(path, sizeof(path), "%s/%s", folder, value);
    if (access(path, F_OK) < 0)
        text_format(path, sizeof(path), "%s/xcopyd_%s", folder, value);
    if (access(path, F_OK) < 0)
        return loader_fail(loader,
                           "systemd passed no credential \"%s\"; it reads them only when the "
                           "service starts",
                           value);
    return read_secret(loader, path);
}

static bool is_given(const struct loader *loader, const char *prefix, const char *rest)
{
    char key[48];

    text_format(key, sizeof(key), "%s_%s", prefix, rest);
    return section_get(loader->section, key) != NULL;
}

static int check_pair(struct loader *loader, const char *prefix)
{
    int users = is_given(loader, prefix, "user");
    int secrets =
        is_given(loader, prefix, "secret_file") + is_given(loader, prefix, "secret_credential");

    if (users != secrets)
        return loader_fail(loader,
                           "%s needs %s_user and one of %s_secret_file and "
                           "%s_secret_credential, or none of them",
                           loader->section->title, prefix, prefix, prefix);
    return 0;
}

int check_chap(struct loader *loader)
{
    const struct chap *chap = loader->chap, *mutual = loader->mutual_chap;
    int error = check_pair(loader, "chap");

    if (!error)
        error = check_pair(loader, "mutual_chap");
    if (error)
        return error;
    if (*mutual->user && !*chap->user)
        return loader_fail(loader, "%s has mutual_chap_user, so it needs chap_user too",
                           loader->section->title);
    if (*mutual->secret && strcmp(mutual->secret, chap->secret) == 0)
        return loader_fail(loader, "%s has one secret for both directions, which RFC 7143 forbids",
                           loader->section->title);
    return 0;
}
