/* Just enough of RFC 7143 for the scripted array, with a blocking thread for each socket. Its
 * transfer limit lets every write come as immediate data. */
#include "tests/lib/fixtures/scratch.h"
#include "tests/lib/proxy/scripted_private.h"
#include "transports/support/text.h"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define HEADER_LEN 48
#define SEGMENT_LEN (SCRIPTED_MAX_TRANSFER_BLOCKS * (size_t)512)
#define DEFAULT_WINDOW 128

enum {
    FINAL = 0x80,
    OVERFLOW = 0x04,
    UNDERFLOW = 0x02
};

struct socket_thread {
    LIST_ENTRY(socket_thread) link;
    struct scripted *array;
    pthread_t thread;
    int fd;
    struct scripted_portal portal;
    uint16_t port;

    uint64_t isid;
    bool ended; /* by a later login with its ISID */
    uint32_t status_number, command_number;
    uint8_t header[HEADER_LEN], data[SEGMENT_LEN + 4];
};

static void spawn(struct scripted *array, int fd, struct scripted_portal portal, uint16_t port,
                  void *(*run)(void *))
{
    struct socket_thread *self = calloc(1, sizeof(*self));
    if (!self)
        abort();
    self->array = array;
    self->fd = fd;
    self->portal = portal;
    self->port = port;
    pthread_mutex_lock(&array->lock);
    LIST_INSERT_HEAD(&array->threads, self, link);
    if (pthread_create(&self->thread, NULL, run, self) != 0)
        abort();
    pthread_mutex_unlock(&array->lock);
}

static bool receive(const struct socket_thread *self, uint8_t *into, size_t len)
{
    return len == 0 || recv(self->fd, into, len, MSG_WAITALL) == (ssize_t)len;
}

/* Fills in the fields that all replies share. */
static void reply(struct socket_thread *self, uint8_t header[HEADER_LEN], struct view data)
{
    static const uint8_t padding[3];
    uint32_t window = self->portal.window ? self->portal.window : DEFAULT_WINDOW;
    bool has_status = header[0] != 0x25 && header[0] != 0x31;
    put_be(header + 5, 3, data.len);
    memcpy(header + 16, self->header + 16, 4);
    put_be(header + 24, 4, has_status ? self->status_number++ : self->status_number);
    put_be(header + 28, 4, self->command_number);
    put_be(header + 32, 4, self->command_number + window - 1);

    bool dribbles = self->portal.dribbles && header[0] == 0x23;
    send(self->fd, header, HEADER_LEN, MSG_NOSIGNAL | (data.len > 0 && !dribbles ? MSG_MORE : 0));
    if (dribbles)
        usleep(20000);
    if (data.len > 0)
        send(self->fd, data.data, data.len, MSG_NOSIGNAL);
    if (data.len % 4 != 0)
        send(self->fd, padding, 4 - data.len % 4, MSG_NOSIGNAL);
}

static void reinstate(struct socket_thread *self)
{
    struct scripted *array = self->array;
    pthread_mutex_lock(&array->lock);
    self->isid = get_be(self->header + 8, 6);
    array->isids[array->logins++ % SCRIPTED_MAX_LOGINS] = self->isid;
    struct socket_thread *other;
    LIST_FOREACH (other, &array->threads, link) {
        if (other != self && other->isid == self->isid &&
            other->portal.group == self->portal.group) {
            other->ended = true;
            shutdown(other->fd, SHUT_RDWR);
        }
    }
    pthread_mutex_unlock(&array->lock);
}

static void log_in(struct socket_thread *self)
{
    static const char keys[] = "HeaderDigest=None\0MaxRecvDataSegmentLength=262144\0"
                               "FirstBurstLength=262144";
    uint8_t header[HEADER_LEN] = { 0x23, self->portal.skips_security ? 0x87 : self->header[1] };
    memcpy(header + 8, self->header + 8, 6);
    put_be(header + 36, 2, self->portal.login_status);
    bool ends_login = (header[1] & 0x03) == 0x03;
    if (ends_login)
        reinstate(self);

    char group[32];
    struct builder text = { 0 };
    text_format(group, sizeof(group), "TargetPortalGroupTag=%u", self->portal.group);
    builder_bytes(&text, group, strlen(group) + 1);
    if (ends_login)
        builder_bytes(&text, keys, sizeof(keys));
    else if (self->portal.prefers_chap)
        builder_bytes(&text, "AuthMethod=CHAP", sizeof("AuthMethod=CHAP"));
    if (self->portal.wants_r2t)
        builder_bytes(&text, "ImmediateData=No", sizeof("ImmediateData=No"));
    if (self->portal.keys.len > 0)
        builder_bytes(&text, self->portal.keys.data, self->portal.keys.len);
    reply(self, header, builder_view(&text));
    builder_done(&text);
}

static void send_data(struct socket_thread *self, size_t at, size_t len)
{
    uint8_t header[HEADER_LEN] = { 0x25, FINAL, [20] = 0xff, 0xff, 0xff, 0xff };
    put_be(header + 40, 4, at);
    if (len > 0)
        reply(self, header, (struct view){ self->data + at, len });
}

static void respond(struct socket_thread *self, const struct scripted_command *command)
{
    size_t len = command->data_len;
    if (command->act == ACT_SHORT || command->act == ACT_SHORT_QUIET)
        len /= 2;
    if (command->act == ACT_GAP) {
        send_data(self, 0, len / 4);
        send_data(self, len / 2, len / 2);
    } else if (command->act == ACT_PINHOLE) {
        send_data(self, 0, 512);
        send_data(self, 1024, len - 1024);
    } else if (!command->sends_data || command->act == ACT_FLOOD) {
        send_data(self, 0, command->act == ACT_FLOOD ? len + 512 : len);
    }

    uint8_t header[HEADER_LEN] = { 0x21, FINAL, 0, command->status };
    if (command->act == ACT_OVERFLOW) {
        header[1] |= OVERFLOW;
        put_be(header + 44, 4, 512);
    } else if (len < command->len && command->act != ACT_SHORT_QUIET) {
        header[1] |= UNDERFLOW;
        put_be(header + 44, 4, command->len - len);
    }
    uint8_t sense[2 + sizeof(command->sense)];
    put_be(sense, 2, command->sense_len);
    memcpy(sense + 2, command->sense, command->sense_len);
    reply(self, header, (struct view){ sense, command->sense_len ? 2 + command->sense_len : 0 });
}

/* Both PDUs go in one packet, so that the initiator reads the second before it can write. */
static void ask_for_data_and_answer(struct socket_thread *self, size_t len)
{
    uint8_t request[HEADER_LEN] = { 0x31, FINAL };
    uint8_t busy[HEADER_LEN] = { 0x21, FINAL, 0, 0x08 };
    put_be(request + 44, 4, len);
    setsockopt(self->fd, IPPROTO_TCP, TCP_CORK, &(int){ 1 }, sizeof(int));
    reply(self, request, (struct view){ 0 });
    reply(self, busy, (struct view){ 0 });
    setsockopt(self->fd, IPPROTO_TCP, TCP_CORK, &(int){ 0 }, sizeof(int));
}

static bool serve_command(struct socket_thread *self)
{
    struct scripted_command command = {
        .data = self->data,
        .len = min_u64(get_be32(self->header + 20), SEGMENT_LEN),
        .sends_data = (self->header[1] & 0x20) != 0,
        .port = self->port,
        .lun = get_be16(self->header + 8),
    };
    memcpy(command.cdb, self->header + 32, sizeof(command.cdb));
    if (command.sends_data && self->portal.wants_r2t) {
        ask_for_data_and_answer(self, command.len);
        return true;
    }

    pthread_mutex_lock(&self->array->lock);
    bool alive = !self->ended;
    command.on_first_session = self->isid == self->array->isids[0];
    if (alive)
        scripted_execute(self->array, &command);
    pthread_mutex_unlock(&self->array->lock);

    if (!alive || command.act == ACT_RUN_AND_DROP)
        return false;
    if (command.act == ACT_ASK_LOGOUT)
        reply(self, (uint8_t[HEADER_LEN]){ 0x32, FINAL, [36] = 1 }, (struct view){ 0 });
    else if (command.act == ACT_TARGET_FAILURE)
        reply(self, (uint8_t[HEADER_LEN]){ 0x21, FINAL, 1 }, (struct view){ 0 });
    else if (command.act == ACT_ASK_TOO_MUCH)
        reply(self, (uint8_t[HEADER_LEN]){ 0x31, FINAL, [44] = 0xff, 0xff, 0xff, 0xff },
              (struct view){ 0 });
    else if (command.act != ACT_IGNORE)
        respond(self, &command);
    return true;
}

static void send_targets(struct socket_thread *self)
{
    char text[320];
    text_format(text, sizeof(text), "TargetName=%s\nTargetAddress=127.0.0.1:%u,%u\n",
                self->portal.target, self->port, self->portal.group);
    size_t len = strlen(text);
    text[strcspn(text, "\n")] = '\0';
    text[len - 1] = '\0';
    reply(self, (uint8_t[HEADER_LEN]){ 0x24, FINAL, [20] = 0xff, 0xff, 0xff, 0xff },
          (struct view){ (const uint8_t *)text, len });
}

static bool serve_pdu(struct socket_thread *self)
{
    if (!receive(self, self->header, HEADER_LEN))
        return false;
    size_t len = round_up(get_be24(self->header + 5), 4);
    if (len > SEGMENT_LEN || !receive(self, self->data, len))
        return false;
    bool immediate = (self->header[0] & 0x40) != 0;
    self->command_number = get_be32(self->header + 24) + !immediate;

    switch (self->header[0] & 0x3f) {
    case 0x00:
        reply(self, (uint8_t[HEADER_LEN]){ 0x20, FINAL, [20] = 0xff, 0xff, 0xff, 0xff },
              (struct view){ 0 });
        return true;
    case 0x01:
        return serve_command(self);
    case 0x03:
        log_in(self);
        return true;
    case 0x04:
        if (self->portal.target)
            send_targets(self);
        return self->portal.target != NULL;
    case 0x06:
        reply(self, (uint8_t[HEADER_LEN]){ 0x26, FINAL }, (struct view){ 0 });
        return true;
    default:
        return false;
    }
}

static void *serve(void *argument)
{
    struct socket_thread *self = argument;
    setsockopt(self->fd, IPPROTO_TCP, TCP_NODELAY, &(int){ 1 }, sizeof(int));
    while (serve_pdu(self))
        continue;
    shutdown(self->fd, SHUT_RDWR);
    return NULL;
}

static void *accept_all(void *argument)
{
    struct socket_thread *self = argument;
    int fd;
    while ((fd = accept4(self->fd, NULL, NULL, SOCK_CLOEXEC)) >= 0)
        spawn(self->array, fd, self->portal, self->port, serve);
    return NULL;
}

const char *scripted_listen(struct scripted *array, struct scripted_portal portal)
{
    uint16_t port = free_port();
    struct sockaddr_in address = { .sin_family = AF_INET,
                                   .sin_port = htons(port),
                                   .sin_addr.s_addr = htonl(INADDR_LOOPBACK) };
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){ 1 }, sizeof(int)) < 0 ||
        bind(fd, (struct sockaddr *)&address, sizeof(address)) < 0 || listen(fd, 64) < 0)
        fixture_fail("the scripted array cannot listen on port %u", port);
    spawn(array, fd, portal, port, accept_all);
    return scratch_text("127.0.0.1:%u", port);
}

struct scripted *scripted_start(void)
{
    struct scripted *array = calloc(1, sizeof(*array));
    if (!array || !(array->disk = calloc(SCRIPTED_BLOCKS, 512)))
        fixture_fail("out of memory");
    array->lock = (pthread_mutex_t)PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
    return array;
}

void scripted_stop(struct scripted *array)
{
    for (;;) {
        pthread_mutex_lock(&array->lock);
        struct socket_thread *first = LIST_FIRST(&array->threads);
        if (first)
            LIST_REMOVE(first, link);
        pthread_mutex_unlock(&array->lock);
        if (!first)
            break;
        shutdown(first->fd, SHUT_RDWR);
        pthread_join(first->thread, NULL);
        close(first->fd);
        free(first);
    }
    free(array->disk);
    free(array);
}

unsigned scripted_logins(struct scripted *array)
{
    pthread_mutex_lock(&array->lock);
    unsigned logins = array->logins;
    pthread_mutex_unlock(&array->lock);
    return logins;
}

uint64_t scripted_isid(struct scripted *array, unsigned login)
{
    pthread_mutex_lock(&array->lock);
    uint64_t isid = array->isids[login % SCRIPTED_MAX_LOGINS];
    pthread_mutex_unlock(&array->lock);
    return isid;
}
