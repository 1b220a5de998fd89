#include "daemon/cli/control_socket.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/un.h>
#include <unistd.h>

/* Longer than any request should take, which may include several of a disk's timeouts. */
#define PATIENCE_S 600
#define ANSWER_MAX_BYTES (64 * MIB)

int control_socket_find(struct control_socket *control, const struct options *options)
{
    struct errmsg errmsg;
    *control = (struct control_socket){ .options = options };
    if (options->control && !text_copy(control->path, sizeof(control->path), options->control))
        return fail(options, EXIT_USAGE, "the path after --control is too long for a socket");
    if (!options->control && config_control_path(options->config, control->path, &errmsg) < 0)
        return fail(options, EXIT_USAGE, "%s", errmsg.text);
    return EXIT_DONE;
}

static int connect_to(const struct control_socket *control, struct errmsg *errmsg)
{
    const char *path = control->path;
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    struct timeval patience = { .tv_sec = control->patience_s ? control->patience_s : PATIENCE_S };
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

int control_ask(const struct control_socket *control, json_t *request, json_t **result,
                struct errmsg *errmsg)
{
    *result = NULL;
    char *text = json_dumps(request, JSON_COMPACT);
    json_decref(request);
    int fd = text ? connect_to(control, errmsg) : errmsg_set(errmsg, -ENOMEM, "out of memory");
    if (fd < 0) {
        free(text);
        return fd;
    }
    send_all(fd, text);
    send_all(fd, "\n");
    free(text);
    json_t *answer = receive_answer(fd);
    close(fd);

    int error = 0;
    *result = json_incref(json_object_get(answer, "result"));
    if (json_object_get(answer, "error"))
        error = errmsg_set(errmsg, -EREMOTE, "%s", json_text_at(answer, "error"));
    else if (!*result)
        error = errmsg_set(errmsg, -ECONNRESET, "the daemon at %s did not answer", control->path);
    json_decref(answer);
    return error;
}

json_t *control_fetch(const struct control_socket *control, json_t *request)
{
    struct errmsg errmsg;
    json_t *result;
    if (control_ask(control, request, &result, &errmsg) == 0)
        return result;
    json_decref(result);
    fail(control->options, EXIT_FAILED, "%s", errmsg.text);
    return NULL;
}
