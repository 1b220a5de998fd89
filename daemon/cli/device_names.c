#include "daemon/cli/device_names.h"

#include "aliases/locator.h"

#include <errno.h>
#include <libgen.h>
#include <limits.h>
#include <regex.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define MAX_LINKS 8

int device_name_complete(const char *text, char **out, struct errmsg *errmsg)
{
    struct locator locator;
    *out = NULL;
    if (locator_parse(text, &locator, errmsg) < 0)
        return -EINVAL;
    if (locator.kind != LOCATE_PATH || text[0] == '/') {
        *out = strdup(text);
    } else {
        char *folder = getcwd(NULL, 0);
        if (folder && asprintf(out, "%s/%s", folder[1] ? folder : "",
                               strncmp(text, "./", 2) == 0 ? text + 2 : text) < 0)
            *out = NULL;
        free(folder);
    }
    return *out ? 0 : errmsg_set(errmsg, -EINVAL, "%s: %s", text, strerror(errno));
}

bool names_descriptor(const char *name, int fd)
{
    struct stat named, own;
    return strcmp(name, "-") == 0 || (stat(name, &named) == 0 && fstat(fd, &own) == 0 &&
                                      named.st_dev == own.st_dev && named.st_ino == own.st_ino);
}

bool is_stream(const char *name, bool is_destination)
{
    struct stat status;
    if (strcmp(name, "-") == 0)
        return true;
    if (stat(name, &status) < 0)
        return false;
    /* A file behind /dev/stdin can be read like any other. */
    if (!is_destination && (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode)))
        return false;
    return S_ISFIFO(status.st_mode) ||
           (strcmp(name, "/dev/null") != 0 &&
            names_descriptor(name, is_destination ? STDOUT_FILENO : STDIN_FILENO));
}

#define IQN "iqn\\.[0-9]{4}-[0-9]{2}\\.[^/]+"
#define PART "(-part[0-9]+)?"

/* What is meant is @before, the first group of @pattern, and @after. */
static const struct {
    const char *pattern, *before, *after;
} slips[] = {
    { "^lun[-_ =#]?([0-9]+)$", "lun:", "" },
    { "^((sd|vd|hd|xvd)[a-z]{1,2}[0-9]*)$", "/dev/", "" },
    { "^((nvme[0-9]+n|mmcblk|loop|nbd|md|rbd|drbd|pmem|zd|dm-)[0-9]+(p[0-9]+)?)$", "/dev/", "" },
    { "^(mpath[a-z]{1,2}[0-9]*|3[0-9a-f]{32})$", "/dev/mapper/", "" },
    { "^(dev/.+)$", "/", "" },
    { "^((wwn-0x|scsi-[0-9]|nvme-eui\\.)[0-9a-f]{15,}" PART ")$", "/dev/disk/by-id/", "" },
    { "^((ata|scsi|nvme|usb)-[^./]+_[^./]+|dm-(name|uuid)-[^./]+)$", "/dev/disk/by-id/", "" },
    { "^(ip-.+-iscsi-.+-lun-[0-9]+" PART ")$", "/dev/disk/by-path/", "" },
    { "^(pci-[0-9a-f]{4}:[0-9a-f]{2}:.+|fc-0x.+-lun-[0-9]+" PART ")$", "/dev/disk/by-path/", "" },
    { "^(" IQN "/[0-9]+)$", "iscsi://HOST/", "" },
    { "^(" IQN ")$", "iscsi://HOST/", "/LUN" },
    { "^([^./][^/]*/" IQN "/[0-9]+)$", "iscsi://", "" },
    { "^([0-9]{1,3}(\\.[0-9]{1,3}){3}(:[0-9]+)?)$", "one that \"xcopyctl discover ", "\" lists" },
    { "^(6[0-9a-f]{31})$", "naa.", "" },
};

static bool matches(const char *pattern, const char *text, regmatch_t groups[2])
{
    regex_t regex;
    if (regcomp(&regex, pattern, REG_EXTENDED | REG_ICASE) != 0)
        return false;
    bool matched = regexec(&regex, text, 2, groups, 0) == 0;
    regfree(&regex);
    return matched;
}

/* Goes by where a new file would be made, whichever links lead there. */
static bool would_be_in_dev(const char *text)
{
    char path[PATH_MAX], link[PATH_MAX], folder[PATH_MAX] = "";
    text_copy(path, sizeof(path), text);
    for (int i = 0; i < MAX_LINKS; i++) {
        ssize_t len = readlink(path, link, sizeof(link) - 1);
        if (!realpath(dirname(path), folder))
            text_copy(folder, sizeof(folder), path);
        if (len < 0)
            break;
        link[len] = '\0';
        text_format(path, sizeof(path), "%s/%s", link[0] == '/' ? "" : folder, link);
    }
    text_append(folder, sizeof(folder), "/");
    return strncmp(folder, "/dev/", 5) == 0 && strncmp(folder, "/dev/shm/", 9) != 0;
}

int device_name_check_slip(const char *text, struct errmsg *errmsg)
{
    struct locator locator;
    regmatch_t groups[2];
    if (locator_parse(text, &locator, NULL) < 0 || locator.kind != LOCATE_PATH ||
        access(text, F_OK) == 0 || errno != ENOENT)
        return 0;
    if (would_be_in_dev(text))
        return errmsg_set(errmsg, -ENODEV, "there is no device %s; lsblk lists those there are",
                          text);
    if (text[0] == '/' || matches("\\.(img|raw|bin|dd|iso|bak|qcow2|vmdk|vhdx?)$", text, groups))
        return 0;
    for (size_t i = 0; i < COUNT_OF(slips); i++) {
        if (matches(slips[i].pattern, text, groups))
            return errmsg_set(errmsg, -ENODEV,
                              "there is no file %s, and that looks like the name of a disk; did "
                              "you mean %s%.*s%s? For a file, write ./%s",
                              text, slips[i].before, groups[1].rm_eo - groups[1].rm_so,
                              text + groups[1].rm_so, slips[i].after, text);
    }
    return 0;
}
