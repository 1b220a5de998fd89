#include "daemon/jobs/ddrescue_map.h"

#include "daemon/config/textfile.h"
#include "transports/support/files.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#define AREA_STATUSES "?*/-+"
#define WORK_STATUSES AREA_STATUSES "FG"
#define MAX_WORDS 3

size_t ddrescue_map_count(const struct ddrescue_map *map)
{
    return map->areas.len / sizeof(struct map_area);
}

const struct map_area *ddrescue_map_area(const struct ddrescue_map *map, size_t index)
{
    return (const struct map_area *)(const void *)map->areas.data + index;
}

uint64_t ddrescue_map_end(const struct ddrescue_map *map)
{
    size_t count = ddrescue_map_count(map);
    const struct map_area *last = count > 0 ? ddrescue_map_area(map, count - 1) : NULL;
    return last ? last->at_bytes + last->len_bytes : 0;
}

static void add_area(struct ddrescue_map *map, uint64_t end_bytes, enum area_status status,
                     unsigned line)
{
    uint64_t at = ddrescue_map_end(map);
    if (end_bytes > at)
        builder_bytes(&map->areas, &(struct map_area){ at, end_bytes - at, status, line },
                      sizeof(struct map_area));
}

void ddrescue_map_extend(struct ddrescue_map *map, uint64_t end_bytes, enum area_status status)
{
    size_t count = ddrescue_map_count(map);
    if (count > 0 && end_bytes > ddrescue_map_end(map) &&
        ddrescue_map_area(map, count - 1)->status == status)
        map->areas.len -= sizeof(struct map_area);
    add_area(map, end_bytes, status, 0);
}

void ddrescue_map_done(struct ddrescue_map *map)
{
    builder_done(&map->areas);
    *map = (struct ddrescue_map){ 0 };
}

/* Returns how many words the line has before its comment, up to one more than fit. */
static size_t split_line(char *line, char *words[MAX_WORDS])
{
    size_t count = 0;
    line[strcspn(line, "#")] = '\0';
    for (char *space; (space = strstr(line, "\xc2\xa0"));)
        memset(space, ' ', 2);
    for (char *rest, *word = strtok_r(trim(line), " \t", &rest); word && count <= MAX_WORDS;
         word = strtok_r(NULL, " \t", &rest), count++) {
        if (count < MAX_WORDS)
            words[count] = word;
    }
    return count;
}

static bool parse_number(const char *word, uint64_t *out)
{
    char *end;
    *out = strtoull(word, &end, 0);
    return isdigit((unsigned char)word[0]) && *end == '\0' && *out <= INT64_MAX;
}

static bool is_one_of(const char *word, const char *characters)
{
    return word[1] == '\0' && strchr(characters, word[0]);
}

static bool is_status_line(char *const words[], size_t count)
{
    uint64_t number;
    return (count == 2 || (count == 3 && parse_number(words[2], &number))) &&
           parse_number(words[0], &number) && is_one_of(words[1], WORK_STATUSES);
}

/* Returns what is wrong with the line, or NULL. */
static const char *take_area(struct ddrescue_map *map, char *const words[], size_t count,
                             unsigned line)
{
    uint64_t at, len;
    if (count != 3 || !parse_number(words[0], &at) || !parse_number(words[1], &len) ||
        len > INT64_MAX - at)
        return "expected a position, a size and a status, such as \"0x1000 0x200 +\"";
    if (!is_one_of(words[2], AREA_STATUSES))
        return "the status is none of ? * / - +";
    if (ddrescue_map_count(map) == 0)
        add_area(map, at, AREA_NON_TRIED, line);
    if (at != ddrescue_map_end(map))
        return "the area does not begin where the one before it ends";
    add_area(map, at + len, (enum area_status)words[2][0], line);
    return NULL;
}

int ddrescue_map_parse(struct ddrescue_map *map, char *text, const char *path,
                       struct errmsg *errmsg)
{
    bool has_status = false;
    for (unsigned line = 1; text; line++) {
        char *words[MAX_WORDS];
        size_t count = split_line(strsep(&text, "\n"), words);
        const char *fault = NULL;
        if (count == 0)
            continue;
        if (has_status)
            fault = take_area(map, words, count, line);
        else if (!is_status_line(words, count))
            fault = "expected the status line of a ddrescue map, such as \"0x0 ? 1\"";
        if (fault)
            return errmsg_set(errmsg, -EINVAL, "the map file %s, line %u: %s", path, line, fault);
        has_status = true;
    }
    return map->areas.failed ? errmsg_set(errmsg, -ENOMEM, "out of memory") : 0;
}

static int system_error(struct errmsg *errmsg, int error, const char *verb, const char *path)
{
    return errmsg_set(errmsg, -error, "cannot %s the map file %s: %s", verb, path, strerror(error));
}

int ddrescue_map_read(struct ddrescue_map *map, const char *path, struct errmsg *errmsg)
{
    struct stat status;
    if (stat(path, &status) < 0)
        return errno == ENOENT ? 0 : system_error(errmsg, errno, "read", path);
    if (!S_ISREG(status.st_mode) || (uint64_t)status.st_size > DDRESCUE_MAP_MAX_BYTES)
        return errmsg_set(errmsg, -EINVAL, "%s is no map file, which is text of at most %s", path,
                          text_size(DDRESCUE_MAP_MAX_BYTES).text);
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    if (fd < 0)
        return system_error(errmsg, errno, "read", path);
    uint8_t *bytes = NULL;
    size_t len = 0;
    char *text = NULL;
    unsigned line = 0;
    int error = textfile_read(fd, DDRESCUE_MAP_MAX_BYTES, &bytes, &len);
    close(fd);
    if (error == 0)
        error = textfile_decode((struct view){ bytes, len }, &text, &line);
    free(bytes);
    if (error == -EILSEQ)
        return errmsg_set(errmsg, error, "the map file %s, line %u: this is not text", path, line);
    if (error < 0)
        return system_error(errmsg, -error, "read", path);
    error = ddrescue_map_parse(map, text, path, errmsg);
    free(text);
    return error;
}

/* Closes @fd. Returns 0 or a positive errno. */
static int write_draft(int fd, const struct ddrescue_map *map, const char *path)
{
    struct stat old = { .st_mode = 0644 };
    /* The operator's file should stay theirs, but only root can see to that. */
    if (stat(path, &old) == 0 && fchown(fd, old.st_uid, old.st_gid) < 0)
        old.st_mode |= S_IRGRP;
    (void)fchmod(fd, old.st_mode & 0666);
    FILE *file = fdopen(fd, "w");
    if (!file) {
        close(fd);
        return ENOMEM;
    }
    (void)fprintf(file,
                  "# Mapfile. Created by xcopyd\n"
                  "# current_pos  current_status  current_pass\n"
                  "0x00000000     %c               1\n"
                  "#      pos        size  status\n",
                  map->working_on);
    for (size_t i = 0; i < ddrescue_map_count(map); i++) {
        const struct map_area *area = ddrescue_map_area(map, i);
        (void)fprintf(file, "0x%08" PRIX64 "  0x%08" PRIX64 "  %c\n", area->at_bytes,
                      area->len_bytes, area->status);
    }
    int error = fflush(file) != 0 || ferror(file) || fsync(fileno(file)) < 0 ? errno : 0;
    return fclose(file) != 0 && error == 0 ? errno : error;
}

int ddrescue_map_write(const struct ddrescue_map *map, const char *path, struct errmsg *errmsg)
{
    char draft[PATH_MAX];
    if (map->areas.failed)
        return system_error(errmsg, ENOMEM, "write", path);
    if (!text_format(draft, sizeof(draft), "%s.XXXXXX", path))
        return system_error(errmsg, ENAMETOOLONG, "write", path);
    int fd = mkostemp(draft, O_CLOEXEC);
    if (fd < 0)
        return system_error(errmsg, errno, "write", path);
    int error = write_draft(fd, map, path);
    if (error == 0 && rename(draft, path) < 0)
        error = errno;
    if (error != 0) {
        unlink(draft);
        return system_error(errmsg, error, "write", path);
    }
    error = sync_folder_of(path);
    return error < 0 ? system_error(errmsg, -error, "write", path) : 0;
}
