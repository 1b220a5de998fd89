/* A client connects, sends one line, gets one line, and is closed. Its size, its time for sending
 * and for reading, and the number of clients are all limited. */
#include "daemon/service/control/control.h"

#include "daemon/config/config.h"
#include "daemon/config/paths.h"
#include "daemon/service/control/inspection.h"
#include "daemon/service/control/request.h"
#include "transports/support/acceptor.h"
#include "transports/support/log.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>
#include <uv.h>

#define MAX_CLIENTS 128
#define PATIENCE_MS 10000

struct control_client {
    TAILQ_ENTRY(control_client) link;
    struct control *control;
    uv_pipe_t pipe;
    uv_write_t write;
    struct timer deadline;
    struct builder line;
    char *answer;
    bool closed;
    json_t *payload;
    struct request request;
};

struct control {
    struct services *services;
    struct acceptor acceptor;
    struct sockaddr_un address;
    uint64_t opened_ns;
    TAILQ_HEAD(, control_client) clients;
    size_t client_count;
    char incoming[16 * KIB];
};

static void free_if_unused(struct control_client *client)
{
    if (!client->closed || client->request.awaited)
        return;
    json_decref(client->request.gathered);
    json_decref(client->request.json);
    builder_done(&client->line);
    free(client->answer);
    json_decref(client->payload);
    free(client);
}

static void client_closed(uv_handle_t *handle)
{
    struct control_client *client = CONTAINER_OF(handle, struct control_client, pipe);
    client->closed = true;
    free_if_unused(client);
}

static void drop(struct control_client *client)
{
    if (client->request.dropped)
        return;
    client->request.dropped = true;
    job_waiter_cancel(&client->request.waiter);
    reload_wait_cancel(&client->request.reload);
    if (client->request.abandon)
        client->request.abandon(&client->request);
    timer_stop(&client->deadline);
    TAILQ_REMOVE(&client->control->clients, client, link);
    client->control->client_count--;
    uv_close((uv_handle_t *)&client->pipe, client_closed);
}

static void too_slow(struct timer *timer)
{
    drop(CONTAINER_OF(timer, struct control_client, deadline));
}

static void written(uv_write_t *write, int status)
{
    (void)status;
    drop(CONTAINER_OF(write, struct control_client, write));
}

static void send_answer(struct request *request, json_t *answer)
{
    static char no_memory[] = "{\"error\":\"the daemon is out of memory\"}";
    static char newline[] = "\n";
    struct control_client *client = CONTAINER_OF(request, struct control_client, request);
    request->abandon = NULL;
    request->awaited = false;
    json_t *result = json_object_get(answer, "result");
    client->payload = json_incref(json_object_get(result, "payload"));
    json_object_del(result, "payload");
    client->answer = json_dumps(answer, JSON_COMPACT);
    json_decref(answer);
    if (request->dropped) {
        free_if_unused(client);
        return;
    }
    char *text = client->answer ? client->answer : no_memory;
    uv_buf_t parts[] = { { .base = text, .len = strlen(text) },
                         { .base = newline, .len = 1 },
                         { .base = (char *)json_string_value(client->payload),
                           .len = json_string_length(client->payload) } };
    timer_start(request->services->loop, &client->deadline, PATIENCE_MS, too_slow);
    if (uv_write(&client->write, (uv_stream_t *)&client->pipe, parts, COUNT_OF(parts), written) < 0)
        drop(client);
}

static void lend_buffer(uv_handle_t *handle, size_t wanted, uv_buf_t *buffer)
{
    struct control *control = CONTAINER_OF(handle, struct control_client, pipe)->control;
    (void)wanted;
    *buffer = uv_buf_init(control->incoming, sizeof(control->incoming));
}

static void received(uv_stream_t *stream, ssize_t len, const uv_buf_t *buffer)
{
    struct control_client *client = CONTAINER_OF(stream, struct control_client, pipe);
    struct builder *line = &client->line;
    if (len < 0) {
        drop(client);
        return;
    }
    const char *end = memchr(buffer->base, '\n', (size_t)len);
    builder_bytes(line, buffer->base, (size_t)(end ? end - buffer->base : len));
    if (!end && !line->failed && line->len <= REQUEST_MAX_BYTES)
        return;

    uv_read_stop(stream);
    timer_stop(&client->deadline);
    if (line->failed)
        request_reply(&client->request, NULL);
    else if (line->len > REQUEST_MAX_BYTES)
        request_fail(&client->request, "the request is too long", NULL);
    else
        request_dispatch(&client->request, (const char *)line->data, line->len);
}

static void admit(struct control *control, struct control_client *client, int fd)
{
    struct loop *loop = control->services->loop;
    client->control = control;
    client->request.send = send_answer;
    client->request.services = control->services;
    client->request.uptime_s = (loop_now_ns(loop) - control->opened_ns) / NS_PER_S;
    client->request.may_linger = control->client_count < MAX_CLIENTS / 4;
    TAILQ_INSERT_TAIL(&control->clients, client, link);
    control->client_count++;
    uv_pipe_init(loop_uv(loop), &client->pipe, 0);

    struct ucred peer;
    socklen_t peer_len = sizeof(peer);
    if (getsockopt(fd, SOL_SOCKET, SO_PEERCRED, &peer, &peer_len) < 0 ||
        uv_pipe_open(&client->pipe, fd) < 0) {
        close(fd);
        drop(client);
        return;
    }
    client->request.uid = peer.uid;
    timer_start(loop, &client->deadline, PATIENCE_MS, too_slow);
    if (control->client_count > MAX_CLIENTS)
        request_fail(&client->request, "the daemon has too many control connections", NULL);
    else if (uv_read_start((uv_stream_t *)&client->pipe, lend_buffer, received) < 0)
        drop(client);
}

static void accept_failed(struct acceptor *acceptor, int error)
{
    (void)acceptor;
    log_warning("cannot accept a control connection: %s", strerror(-error));
}

static int take_client(struct acceptor *acceptor)
{
    struct control_client *client = calloc(1, sizeof(*client));
    if (!client)
        return -ENOMEM;
    int fd = accept4(acceptor->fd, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0) {
        int error = -errno;
        free(client);
        return error;
    }
    admit(CONTAINER_OF(acceptor, struct control, acceptor), client, fd);
    return 0;
}

static int remove_stale_socket(const struct sockaddr_un *address, struct errmsg *errmsg)
{
    const char *path = address->sun_path;
    struct stat status;
    if (lstat(path, &status) < 0)
        return 0;
    if (!S_ISSOCK(status.st_mode))
        return errmsg_set(errmsg, -EEXIST, "%s is in the way of the control socket", path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool stale = fd >= 0 && connect(fd, (const struct sockaddr *)address, sizeof(*address)) < 0 &&
                 errno == ECONNREFUSED;
    if (fd >= 0)
        close(fd);
    if (!stale)
        return errmsg_set(errmsg, -EADDRINUSE, "another daemon uses the control socket %s", path);
    unlink(path);
    return 0;
}

/* Nobody can connect before listen(), so the mode is in force from the first connection. */
static int listen_on(const struct sockaddr_un *address, struct errmsg *errmsg)
{
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd >= 0 && bind(fd, (const struct sockaddr *)address, sizeof(*address)) == 0 &&
        chmod(address->sun_path, 0660) == 0 && listen(fd, MAX_CLIENTS) == 0)
        return fd;
    int error = errno;
    if (fd >= 0)
        close(fd);
    return errmsg_set(errmsg, -error, "cannot make the control socket %s: %s", address->sun_path,
                      strerror(error));
}

int control_open(struct services *services, struct control **out, struct errmsg *errmsg)
{
    const char *path = services->config->control_path;
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    if (!text_copy(address.sun_path, sizeof(address.sun_path), path))
        return errmsg_set(errmsg, -ENAMETOOLONG, "the control socket's path is too long: %s", path);
    int error = path_make_parents(path, 0750);
    if (error < 0)
        return errmsg_set(errmsg, error, "cannot make the folder of the control socket %s: %s",
                          path, strerror(-error));
    error = remove_stale_socket(&address, errmsg);
    if (error < 0)
        return error;
    int fd = listen_on(&address, errmsg);
    if (fd < 0)
        return fd;
    struct control *control = calloc(1, sizeof(*control));
    error = control ? acceptor_start(&control->acceptor, services->loop, fd) : -ENOMEM;
    if (error < 0) {
        free(control);
        unlink(path);
        close(fd);
        return errmsg_set(errmsg, error, "cannot listen on %s: %s", path, strerror(-error));
    }
    control->services = services;
    control->acceptor.take = take_client;
    control->acceptor.failed = accept_failed;
    control->address = address;
    control->opened_ns = loop_now_ns(services->loop);
    TAILQ_INIT(&control->clients);
    *out = control;
    return 0;
}

static void listener_closed(uv_handle_t *handle)
{
    free(CONTAINER_OF(handle, struct control, acceptor.poll));
}

void control_close(struct control *control)
{
    if (!control)
        return;
    struct control_client *client;
    struct control_client *next;
    TAILQ_FOREACH_SAFE (client, &control->clients, link, next)
        drop(client);
    struct services *services = control->services;
    unlink(control->address.sun_path);
    acceptor_close(&control->acceptor, listener_closed);
    while (services->inspections > 0 && loop_step(services->loop))
        continue;
    inspections_release_all();
}
