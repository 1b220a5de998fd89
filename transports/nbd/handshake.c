/* Up to version 1.20, libnbd encrypts without verifying the server's certificate, and says nothing,
 * unless it both knows a host name and finds ca-cert.pem. So this file makes sure of the two. */
#include "transports/nbd/handshake.h"

#include <arpa/inet.h>
#include <errno.h>
#include <isa-l/crc64.h>
#include <limits.h>
#include <linux/tcp.h> /* the C library's tcp_info is older */
#include <poll.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#define POLL_MS 50
#define SYSTEM_CERTIFICATES "/etc/pki/libnbd"
/* What a server has to take if it states no limit. */
#define DEFAULT_MAX_BYTES (32 * MIB)

struct errmsg nbd_last_error(void)
{
    const char *text = nbd_get_error() ? nbd_get_error() : "the server closed the connection";
    const char *cause = strncmp(text, "nbd_", 4) == 0 ? strstr(text, ": ") : NULL;
    struct errmsg errmsg;
    text_escape(errmsg.text, sizeof(errmsg.text), cause ? cause + 2 : text);
    return errmsg;
}

static int library_error(struct nbd_handshake *handshake)
{
    struct errmsg cause = nbd_last_error();
    if (strstr(cause.text, "requires TLS"))
        return errmsg_set(&handshake->errmsg, -EACCES, "the server requires TLS; use nbds://");
    if (strstr(cause.text, "refused TLS"))
        return errmsg_set(&handshake->errmsg, -EACCES, "the server does not offer TLS");
    if (strstr(cause.text, "certificate verification"))
        return errmsg_set(&handshake->errmsg, -EACCES,
                          "the server's certificate has expired, is not for this host name, or is "
                          "not signed by ca-cert.pem");
    return errmsg_set(&handshake->errmsg, -EAGAIN, "%s", cause.text);
}

static bool has_authority(const char *folder)
{
    char path[PATH_MAX];
    return text_format(path, sizeof(path), "%s/ca-cert.pem", folder) && access(path, R_OK) == 0;
}

/* The folders are libnbd's own, so one set of files also serves nbdinfo and nbdcopy. */
static int find_certificates(struct nbd_handshake *handshake, char folder[PATH_MAX])
{
    static const char *const at_home[] = { ".pki/libnbd", ".config/pki/libnbd" };
    const char *given = handshake->url->certificates;
    const char *home = given[0] || geteuid() == 0 ? NULL : getenv("HOME");
    for (size_t i = 0; home && i < COUNT_OF(at_home); i++)
        if (text_format(folder, PATH_MAX, "%s/%s", home, at_home[i]) && has_authority(folder))
            return 0;
    text_copy(folder, PATH_MAX, given[0] ? given : SYSTEM_CERTIFICATES);
    if (has_authority(folder))
        return 0;
    return errmsg_set(&handshake->errmsg, -EACCES,
                      "cannot read %s/ca-cert.pem to verify the server; put it there, or name its "
                      "folder with ?tls-certificates=FOLDER",
                      folder);
}

/* The name that the certificate must bear, though the connection goes to an address. */
static int set_host_name(struct nbd_handshake *handshake)
{
    char numeric[INET6_ADDRSTRLEN];
    const char *host = handshake->url->server.host;
    if (host[0] == '\0')
        host = inet_ntop(handshake->address.family, handshake->address.bytes, numeric,
                         sizeof(numeric));
#ifdef LIBNBD_HAVE_NBD_SET_TLS_HOSTNAME
    return nbd_set_tls_hostname(handshake->handle, host);
#else
    /* Only this call sets the name. With a port that cannot exist it stops before any look-up, and
     * leaves the handle as new. */
    nbd_aio_connect_tcp(handshake->handle, host, "no port");
    return nbd_aio_is_created(handshake->handle) == 1 ? 0 : -1;
#endif
}

static int start_connecting(struct nbd_handshake *handshake, const char *certificates)
{
    const struct nbd_url *url = handshake->url;
    struct nbd_handle *handle = handshake->handle;
    if (nbd_set_export_name(handle, url->export_name) < 0 || nbd_set_full_info(handle, true) < 0 ||
        nbd_set_pread_initialize(handle, false) < 0 ||
        nbd_add_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) < 0)
        return -1;
    if (url->tls &&
        (nbd_set_tls(handle, LIBNBD_TLS_REQUIRE) < 0 ||
         nbd_set_tls_certificates(handle, certificates) < 0 || set_host_name(handshake) < 0))
        return -1;
    if (url->socket[0])
        return nbd_aio_connect_unix(handle, url->socket);
    struct sockaddr_storage address;
    socklen_t len = netaddr_to_sockaddr(&handshake->address, &address);
    return nbd_aio_connect(handle, (struct sockaddr *)&address, len);
}

static uint64_t clock_ns(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (uint64_t)now.tv_sec * NS_PER_S + (uint64_t)now.tv_nsec;
}

/* Always 0 for a Unix socket. */
static uint32_t segments_sent(int fd)
{
    struct tcp_info info = { 0 };
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &(socklen_t){ sizeof(info) });
    return info.tcpi_data_segs_out;
}

/* The round trip is the shortest wait for an answer: TCP's own figure ends at the nearest proxy,
 * and the server may be slow to open the export. A near server's other answers come before they
 * are waited for, so it is also at most half of what all waits but the longest have taken. */
struct waits {
    bool answer_is_due;
    uint64_t began_ns, shortest_ns, longest_ns, total_ns;
};

static void end_wait(struct waits *waits, bool has_answer)
{
    uint64_t now_ns = clock_ns(), ns = now_ns - waits->began_ns;
    if (has_answer && waits->answer_is_due)
        waits->shortest_ns = waits->shortest_ns ? min_u64(waits->shortest_ns, ns) : ns;
    waits->longest_ns = max_u64(waits->longest_ns, ns);
    waits->total_ns += ns;
    waits->began_ns = now_ns;
}

static uint32_t round_trip_us(const struct waits *waits)
{
    uint64_t ns = min_u64(waits->shortest_ns, (waits->total_ns - waits->longest_ns) / 2);
    return (uint32_t)(ns / 1000);
}

/* nbd_poll() takes a refused connection for input, and then reports its own mistake. */
static int take_turn(struct nbd_handle *handle, struct waits *waits)
{
    bool reads = nbd_aio_get_direction(handle) & LIBNBD_AIO_DIRECTION_READ;
    struct pollfd socket = { .fd = nbd_aio_get_fd(handle), .events = reads ? POLLIN : POLLOUT };
    if (socket.fd < 0)
        return -1;
    if (poll(&socket, 1, POLL_MS) <= 0)
        return 0;
    end_wait(waits, reads);
    uint32_t sent = segments_sent(socket.fd);
    if ((reads ? nbd_aio_notify_read(handle) : nbd_aio_notify_write(handle)) < 0)
        return -1;
    waits->answer_is_due = segments_sent(socket.fd) != sent;
    return 0;
}

static int negotiate(struct nbd_handshake *handshake, const char *certificates)
{
    uint64_t began_ns = clock_ns();
    struct waits waits = { .began_ns = began_ns };
    if (start_connecting(handshake, certificates) < 0)
        return library_error(handshake);
    while (nbd_aio_is_ready(handshake->handle) != 1) {
        if (atomic_load(handshake->abandoned) ||
            clock_ns() - began_ns > handshake->timeout_ms * NS_PER_MS)
            return errmsg_set(&handshake->errmsg, -EAGAIN,
                              "no answer in time; the server may allow no more clients, or may not "
                              "speak NBD");
        if (take_turn(handshake->handle, &waits) < 0 || nbd_aio_is_closed(handshake->handle) == 1)
            return library_error(handshake);
    }
    handshake->round_trip_us = round_trip_us(&waits);
    return 0;
}

static uint32_t block_size(struct nbd_handle *handle, int which, uint32_t otherwise)
{
    int64_t bytes = nbd_get_block_size(handle, which);
    return bytes > 0 ? (uint32_t)bytes : otherwise;
}

static int make_key(struct nbd_handshake *handshake)
{
    const struct nbd_url *url = handshake->url;
    char server[PATH_MAX];
    if (url->socket[0] == '\0')
        text_copy(server, sizeof(server), netaddr_text(&handshake->address).text);
    else if (!realpath(url->socket, server))
        text_copy(server, sizeof(server), url->socket);
    /* A key that was cut could equal that of another export. */
    char name[DEVICE_NAME_SIZE];
    if (!text_percent_encode(name, sizeof(name), url->export_name, "%#") ||
        !text_format(handshake->export.key, sizeof(handshake->export.key), "nbd:%s#%s", server,
                     name))
        return errmsg_set(&handshake->errmsg, -EINVAL, "the export's name is too long");
    return 0;
}

static int describe(struct nbd_handshake *handshake)
{
    struct nbd_handle *handle = handshake->handle;
    char *description = nbd_get_export_description(handle);
    handshake->export = (struct nbd_export){
        .size_bytes = (uint64_t)nbd_get_size(handle),
        .description_hash =
            description ? crc64_ecma_refl(0, (uint8_t *)description, strlen(description)) : 0,
        .min_bytes = block_size(handle, LIBNBD_SIZE_MINIMUM, 1),
        .preferred_bytes = block_size(handle, LIBNBD_SIZE_PREFERRED, 4 * KIB),
        .max_bytes = block_size(handle, LIBNBD_SIZE_MAXIMUM, DEFAULT_MAX_BYTES),
        .read_only = nbd_is_read_only(handle) != 0,
        .can_flush = nbd_can_flush(handle) == 1,
        .can_fua = nbd_can_fua(handle) == 1,
        .can_trim = nbd_can_trim(handle) == 1,
        .can_zero = nbd_can_zero(handle) == 1,
        .can_map = nbd_can_meta_context(handle, LIBNBD_CONTEXT_BASE_ALLOCATION) == 1,
        .can_multi_conn = nbd_can_multi_conn(handle) == 1,
    };
    free(description);
    return make_key(handshake);
}

static int shake_hands(struct nbd_handshake *handshake)
{
    char certificates[PATH_MAX] = "";
    bool tls = handshake->url->tls;
    int error = tls ? find_certificates(handshake, certificates) : 0;
    if (error == 0)
        error = negotiate(handshake, certificates);
    if (error == 0 && tls && !has_authority(certificates))
        error = errmsg_set(&handshake->errmsg, -EAGAIN, "%s/ca-cert.pem has gone", certificates);
    return error == 0 ? describe(handshake) : error;
}

void nbd_handshake_run(struct nbd_handshake *handshake)
{
    handshake->handle = nbd_create();
    handshake->error = handshake->handle ? shake_hands(handshake)
                                         : errmsg_set(&handshake->errmsg, -ENOMEM, "out of memory");
    if (handshake->error < 0) {
        nbd_close(handshake->handle);
        handshake->handle = NULL;
    }
}
