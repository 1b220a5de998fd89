#include "daemon/cli/control_socket.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

/* Longer than any request should take, which may include several of a disk's timeouts. */
#define PATIENCE_S 600
#define ANSWER_MAX_BYTES (64 * MIB)

static char path[CONTROL_PATH_SIZE];

int control_socket_find(const struct options *options, struct errmsg *errmsg)
{
    static bool is_found;
    if (options->control && !text_copy(path, sizeof(path), options->control))
        return errmsg_set(errmsg, -EINVAL, "the path after --control is too long for a socket");
    is_found =
        is_found || options->control || config_control_path(options->config, path, errmsg) == 0;
    return is_found ? 0 : -EINVAL;
}

static int connect_to(uint32_t patience_s, struct errmsg *errmsg)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    struct timeval patience = { .tv_sec = patience_s ? patience_s : PATIENCE_S };
    text_copy(address.sun_path, sizeof(address.sun_path), path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && setsockopt(fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof(patience)) == 0 &&
        setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof(patience)) == 0 &&
        connect(fd, (struct sockaddr *)&address, sizeof(address)) == 0)
        return fd;
    int error = errno;
    if (fd >= 0)
        close(fd);
    if (error == ENOENT || error == ECONNREFUSED)
        return errmsg_set(errmsg, -ECONNREFUSED,
                          "xcopyd is not running: nothing listens on %s; start it", path);
    return errmsg_set(errmsg, -error, "cannot connect to %s: %s%s", path, strerror(error),
                      error == EACCES ? "; it is only for members of the daemon's group" : "");
}

/* A failure shows when the answer is read, and the daemon may have said why before it hung up. */
static void send_all(int fd, const char *text)
{
    for (size_t left = strlen(text); left > 0;) {
        ssize_t sent = send(fd, text, left, MSG_NOSIGNAL);
        if (sent < 0 && errno != EINTR)
            return;
        text += sent > 0 ? sent : 0;
        left = strlen(text);
    }
}

static json_t *receive_answer(int fd)
{
    struct builder all = { 0 };
    while (!all.failed && all.len < ANSWER_MAX_BYTES) {
        char piece[16 * KIB];
        ssize_t len = recv(fd, piece, sizeof(piece), 0);
        if (len > 0)
            builder_bytes(&all, piece, (size_t)len);
        else if (len == 0 || errno != EINTR)
            break;
    }
    const char *text = (const char *)all.data;
    const char *end = all.len > 0 ? memchr(text, '\n', all.len) : NULL;
    size_t len = end ? (size_t)(end + 1 - text) : all.len;
    json_t *answer = json_loadb(text, len, 0, NULL);
    if (len < all.len)
        json_object_set_new(json_object_get(answer, "result"), "payload",
                            json_stringn_nocheck(text + len, all.len - len));
    builder_done(&all);
    return answer;
}

int control_ask(const struct options *options, uint32_t patience_s, json_t *request,
                json_t **result, struct errmsg *errmsg)
{
    *result = NULL;
    char *text = json_dumps(request, JSON_COMPACT);
    json_decref(request);
    int error =
        text ? control_socket_find(options, errmsg) : errmsg_set(errmsg, -ENOMEM, "out of memory");
    int fd = error < 0 ? error : connect_to(patience_s, errmsg);
    if (fd < 0) {
        free(text);
        return fd;
    }
    send_all(fd, text);
    send_all(fd, "\n");
    free(text);
    json_auto_t *answer = receive_answer(fd);
    close(fd);

    *result = json_incref(json_object_get(answer, "result"));
    if (json_object_get(answer, "error"))
        return errmsg_set(errmsg, -EREMOTE, "%s", json_text_at(answer, "error"));
    return *result ? 0 : errmsg_set(errmsg, -ECONNRESET, "the daemon at %s did not answer", path);
}

json_t *control_fetch(const struct options *options, json_t *request, int *status)
{
    struct errmsg errmsg;
    json_auto_t *result = NULL;
    if (*status == EXIT_DONE)
        *status = status_of_error(
            options, control_ask(options, 0, json_incref(request), &result, &errmsg), &errmsg);
    json_decref(request);
    return *status == EXIT_DONE ? json_incref(result) : NULL;
}

json_t *control_fetch_list(const struct options *options, const char *command, int *status)
{
    json_auto_t *all = json_array();
    for (bool has_more = true; has_more && *status == EXIT_DONE;) {
        json_auto_t *page = control_fetch(
            options,
            json_pack("{ss so}", "command", command, "skip", json_count(json_array_size(all))),
            status);
        has_more = json_array_size(page) > 0;
        if (page && json_array_extend(all, page) < 0)
            *status = fail(options, EXIT_FAILED, "out of memory");
    }
    return *status == EXIT_DONE ? json_incref(all) : NULL;
}
