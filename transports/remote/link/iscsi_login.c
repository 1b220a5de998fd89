/* Connects and logs in. The two steps are taken apart, since iscsi_full_connect_async() would
 * follow a redirect to anywhere and take the secret along. */
#include "transports/remote/link/iscsi.h"
#include "transports/remote/link/login_reply.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <string.h>
#include <unistd.h>

#define FAR_BUFFER_BYTES (16 * (int)MIB)
#define KEEPALIVE_S 30
#define KEEPALIVE_PROBES 3
#define DIGEST_REMEDY "data digests, which we cannot send; let it accept DataDigest=None"

static const struct {
    uint16_t status;
    enum remote_failure kind;
    const char *words;
} refusals[] = {
    { 0x0203, REMOTE_NO_TARGET, "no target of that name is there" },
    { 0x0204, REMOTE_NO_TARGET, "the target has been removed" },
    { 0x0206, REMOTE_REFUSED, "the target has too many connections" },
    { 0x0300, REMOTE_NO_CONNECTION, "the target has a fault" },
    { 0x0301, REMOTE_NO_CONNECTION, "the target is out of service, or there is none of that name" },
    { 0x0302, REMOTE_NO_CONNECTION, "the target is out of resources" },
};

/* libiscsi would carry on over any interface if it could not bind to this one. */
static bool check_interface(struct link *link)
{
    const char *name = link->route->interface;
    if (!name[0])
        return true;
    int fd = socket(link->address.family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int error = 0;
    if (strchr(name, ','))
        error = EINVAL;
    else if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_BINDTODEVICE, name, (socklen_t)strlen(name)))
        error = errno;
    if (fd >= 0)
        close(fd);
    return error == 0 || link_set_failure(link, REMOTE_NO_CONNECTION, "cannot use interface %s: %s",
                                          name, strerror(error));
}

/* With no CHAP user, libiscsi skips the security stage of the login, and tgt then neglects to end
 * the old session with our ISID, which reinstatement relies on. So we name a user all the same.
 * libiscsi then offers CHAP or nothing; a target that takes up CHAP, or objects, gets a plain
 * login. */
static bool offers_empty_security(const struct link *link)
{
    return !link->route->chap.user[0] && !link->for_discovery && !link->skips_security;
}

bool login_configure(struct iscsi_context *context, struct link *link)
{
    const struct route *route = link->route;
    if (!check_interface(link))
        return false;
    if (route->mutual_chap.user[0] && !route->chap.user[0])
        return link_set_failure(link, REMOTE_REFUSED, "mutual CHAP needs a CHAP user as well");

    /* A new context has taken each of these from the environment. */
    char interface[INTERFACE_NAME_SIZE];
    text_copy(interface, sizeof(interface), route->interface);
    iscsi_set_log_level(context, 0);
    iscsi_set_log_fn(context, NULL);
    iscsi_set_bind_interfaces(context, interface);
    iscsi_set_tcp_user_timeout(context, 0);
    iscsi_set_tcp_keepidle(context, KEEPALIVE_S);
    iscsi_set_tcp_keepintvl(context, KEEPALIVE_S);
    iscsi_set_tcp_keepcnt(context, KEEPALIVE_PROBES);
    iscsi_set_cache_allocations(context, 1);

    iscsi_set_noautoreconnect(context, 1);
    iscsi_set_timeout(context, 0);
    iscsi_set_isid_random(context, link->isid, link->settings->isid_qualifier);
    iscsi_set_header_digest(context, route->header_digest ? ISCSI_HEADER_DIGEST_CRC32C
                                                          : ISCSI_HEADER_DIGEST_NONE_CRC32C);
    iscsi_set_session_type(context,
                           link->for_discovery ? ISCSI_SESSION_DISCOVERY : ISCSI_SESSION_NORMAL);
    if (!link->for_discovery)
        iscsi_set_targetname(context, route->target);
    if (offers_empty_security(link))
        iscsi_set_initiator_username_pwd(context, "none", "none");
    if (route->chap.user[0])
        iscsi_set_initiator_username_pwd(context, route->chap.user, route->chap.secret);
    if (route->mutual_chap.user[0])
        iscsi_set_target_username_pwd(context, route->mutual_chap.user, route->mutual_chap.secret);
    return true;
}

static void on_connected(struct iscsi_context *context, int status, void *data, void *owner)
{
    (void)data;
    struct connection *connection = owner;
    if (status != SCSI_STATUS_GOOD)
        connection_fail(connection, REMOTE_NO_CONNECTION, iscsi_get_error(context));
}

bool login_connect(struct connection *connection)
{
    struct link *link = connection->channel.link;
    struct netaddr_text portal = netaddr_text(&link->address);
    if (iscsi_connect_async(connection->context, portal.text, on_connected, connection) < 0)
        return link_set_failure(link, REMOTE_NO_CONNECTION, "%s",
                                iscsi_get_error(connection->context));
    connection->fd = iscsi_get_fd(connection->context);
    fcntl(connection->fd, F_SETFD, FD_CLOEXEC);
    return true;
}

static void explain_authentication(const struct connection *connection)
{
    struct link *link = connection->channel.link;
    const struct route *route = link->route;
    if (!route->chap.user[0])
        link_set_failure(link, REMOTE_REFUSED,
                         "authentication failed: the target demands CHAP; set chap_user and "
                         "chap_secret_file in its [array], or give --chap-user and "
                         "--chap-secret-file with --standalone");
    else if (!connection->challenged_target)
        link_set_failure(link, REMOTE_REFUSED,
                         "authentication failed: the target sent no CHAP challenge; it may have no "
                         "CHAP account for initiator %s, or not allow MD5",
                         route->initiator);
    else
        link_set_failure(link, REMOTE_REFUSED,
                         "authentication failed: the target refused our CHAP user or secret%s",
                         route->mutual_chap.user[0] ? ", or has no account for mutual CHAP" : "");
}

static void refuse(struct connection *connection, const struct login_reply *reply)
{
    struct link *link = connection->channel.link;
    connection->failed = true;
    if (reply->status >> 8 != 1)
        link_set_failure(link, REMOTE_REFUSED, "the login was refused with status %04Xh",
                         reply->status);
    else if (reply->redirect.family == 0)
        link_set_failure(link, REMOTE_NO_CONNECTION,
                         "the login was redirected, but not to a numeric address");
    else
        link_set_failure(link, REMOTE_REDIRECTED, "the login was redirected to %s, outside %s",
                         netaddr_text(&reply->redirect).text, link->route->array);
    for (size_t i = 0; i < COUNT_OF(refusals); i++)
        if (refusals[i].status == reply->status)
            link_set_failure(link, refusals[i].kind, "%s", refusals[i].words);
    bool skipped_security = !link->route->chap.user[0] && !offers_empty_security(link);
    if (reply->status == 0x0201)
        explain_authentication(connection);
    if (reply->status == 0x0202)
        link_set_failure(link, REMOTE_REFUSED,
                         "the target does not admit this initiator; add %s to its access list",
                         link->route->initiator);
    /* LIO gives no reason, but that key is the only one for which we offer no choice. */
    if (reply->status == 0x0200 && (connection->passed_security || skipped_security))
        link_set_failure(link, REMOTE_REFUSED,
                         "the login was refused with status 0200h, most likely as the target "
                         "demands " DIGEST_REMEDY);
    link->failure.result.login_status = reply->status;
    link->failure.result.redirect = reply->redirect;
    link->failure.by_peer = true;
}

/* The socket becomes readable again only when that many bytes are there, or it has closed. */
static void await_bytes(struct connection *connection, size_t count)
{
    int mark = (int)count;
    if (count > 1 || connection->awaited_bytes > 1)
        setsockopt(connection->fd, SOL_SOCKET, SO_RCVLOWAT, &mark, sizeof(mark));
    connection->awaited_bytes = count;
}

static bool objects_to_empty_security(const struct login_reply *reply)
{
    /* Initiator error, failed authentication, a missing key, or a request out of place. */
    return reply->chose_chap || reply->status == 0x0200 || reply->status == 0x0201 ||
           reply->status == 0x0207 || reply->status == 0x020b;
}

bool login_meets_other_protocol(struct connection *connection)
{
    uint8_t first;
    /* Every opcode that a target sends has this bit. */
    if (recv(connection->fd, &first, 1, MSG_PEEK) != 1 || (first & 0x20))
        return false;
    connection_fail(connection, REMOTE_NOT_ISCSI, "the server there does not speak iSCSI");
    return true;
}

bool login_vet_reply(struct connection *connection)
{
    uint8_t bytes[LOGIN_PDU_MAX];
    ssize_t count = recv(connection->fd, bytes, sizeof(bytes), MSG_PEEK);
    if (count < 0 && (errno == EAGAIN || errno == EINTR))
        return false;
    if (count > 0 && login_meets_other_protocol(connection))
        return false;
    if (count <= 0 || (size_t)count < connection->awaited_bytes) {
        connection_fail(connection, REMOTE_NO_CONNECTION, "the connection closed during login");
        return false;
    }

    struct view pdu = { bytes, (size_t)count };
    size_t needed = login_pdu_len(pdu);
    if (pdu.len < needed && needed <= sizeof(bytes)) {
        await_bytes(connection, needed);
        return false;
    }
    await_bytes(connection, 1);

    struct login_reply reply;
    const char *fault = login_reply_parse(pdu, &reply);
    if (fault) {
        struct errmsg errmsg;
        errmsg_set(&errmsg, 0, "the answer to our login is faulty: %s", fault);
        connection_fail(connection, REMOTE_NO_CONNECTION, errmsg.text);
        return false;
    }
    struct link *link = connection->channel.link;
    if (reply.wants_data_digest) {
        connection_fail(connection, REMOTE_REFUSED, "the target demands " DIGEST_REMEDY);
        return false;
    }
    if (reply.omits_header_digest && link->route->header_digest) {
        connection_fail(connection, REMOTE_REFUSED, "the target does not allow header digests");
        return false;
    }
    if (offers_empty_security(link) && objects_to_empty_security(&reply)) {
        connection_fail(connection, REMOTE_REFUSED, "the target asks for CHAP");
        link->failure.try_without_security = true;
        return false;
    }
    if (reply.status != 0) {
        refuse(connection, &reply);
        return false;
    }
    connection->passed_security |= reply.ends_security;
    if (reply.portal_group >= 0)
        link->portal_group = reply.portal_group;
    /* libiscsi fails the login if this is wrong, but does not always miss it. */
    connection->target_proved_itself |= reply.has_chap_response && connection->challenged_target;
    connection->challenged_target |= reply.has_chap_challenge;
    return true;
}

static void on_logged_in(struct iscsi_context *context, int status, void *data, void *owner)
{
    (void)data;
    struct connection *connection = owner;
    connection->login_ended = true;
    /* We have refused every bad status ourselves, so what is left is libiscsi's own check. */
    if (status == SCSI_STATUS_ERROR && connection->target_proved_itself)
        connection_fail(connection, REMOTE_REFUSED,
                        "mutual CHAP failed: the target's answer does not fit the mutual CHAP user "
                        "and secret that we have for it");
    else if (status != SCSI_STATUS_GOOD)
        connection_fail(connection, REMOTE_REFUSED, iscsi_get_error(context));
}

/* The kernel's own tuning stops at 4 MiB for sending, too little for a far link. Without the
 * privilege to force more it is left alone, as a plain request would be cut lower still. */
static void suit_buffers_to_distance(int fd)
{
    struct tcp_info info;
    socklen_t len = sizeof(info);
    int bytes = FAR_BUFFER_BYTES;
    if (getsockopt(fd, IPPROTO_TCP, TCP_INFO, &info, &len) < 0 || info.tcpi_rtt < FAR_ROUND_TRIP_US)
        return;
    setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &bytes, sizeof(bytes));
    setsockopt(fd, SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof(bytes));
}

bool login_advance(struct connection *connection)
{
    if (connection->phase == PHASE_CONNECTING) {
        connection->phase = PHASE_LOGGING_IN;
        suit_buffers_to_distance(connection->fd);
        if (iscsi_login_async(connection->context, on_logged_in, connection) < 0)
            connection_fail(connection, REMOTE_NO_MEMORY, iscsi_get_error(connection->context));
        return false;
    }
    if (!connection->login_ended)
        return false;
    if (connection->channel.link->route->mutual_chap.user[0] && !connection->target_proved_itself) {
        connection_fail(
            connection, REMOTE_REFUSED,
            "the target did not authenticate itself; give it an account for mutual CHAP");
        return false;
    }
    connection->phase = PHASE_WORKING;
    return true;
}
