#include "daemon/cli/initiator.h"

#include "daemon/cli/output.h"
#include "daemon/config/textfile.h"

#include <errno.h>
#include <fcntl.h>
#include <glob.h>
#include <stdlib.h>
#include <string.h>
#include <sys/random.h>
#include <unistd.h>

#define DEFAULT_INITIATOR "iqn.2026-12.org.xcopyd:xcopyctl"
#define HBA_NAME_FILES "/sys/class/fc_host/*/port_name"
#define SECRET_FILE_MAX_BYTES 4096

static int read_line_of(const char *path, char *out, size_t size, struct errmsg *errmsg)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY);
    int error = fd < 0 ? -errno : 0;
    if (fd < 0)
        return errmsg_set(errmsg, error, "cannot read %s: %s", path, strerror(-error));
    error = textfile_read_line(fd, path, SECRET_FILE_MAX_BYTES, out, size, errmsg);
    close(fd);
    return error;
}

static int read_login(const struct login_option *login, const char *prefix, struct chap *out,
                      struct errmsg *errmsg)
{
    if (!login->user && !login->secret_file)
        return 0;
    if (!login->user || !login->secret_file)
        return errmsg_set(errmsg, -EINVAL, "--%schap-user and --%schap-secret-file go together",
                          prefix, prefix);
    if (!login->user[0] || !text_copy(out->user, sizeof(out->user), login->user))
        return errmsg_set(errmsg, -EINVAL, "--%schap-user takes 1 to %d bytes", prefix,
                          SECRET_SIZE - 1);
    return read_line_of(login->secret_file, out->secret, sizeof(out->secret), errmsg);
}

static int read_logins(struct client_session *session, const struct options *options,
                       struct errmsg *errmsg)
{
    struct chap *chap = session->chap;
    struct chap *mutual = session->mutual_chap;
    if (read_login(&options->chap, "", &chap[PEER_MANAGER], errmsg) < 0 ||
        read_login(&options->mutual_chap, "mutual-", &mutual[PEER_MANAGER], errmsg) < 0 ||
        read_login(&options->source_chap, "source-", &chap[PEER_SOURCE], errmsg) < 0 ||
        read_login(&options->destination_chap, "destination-", &chap[PEER_DESTINATION], errmsg) < 0)
        return -EINVAL;
    if (options->mutual_chap.user && !options->chap.user)
        return errmsg_set(errmsg, -EINVAL, "--mutual-chap-user needs --chap-user");
    for (size_t role = 0; options->standalone && role < PEER_MANAGER; role++) {
        if (!chap[role].user[0]) {
            chap[role] = chap[PEER_MANAGER];
            mutual[role] = mutual[PEER_MANAGER];
        }
    }
    return 0;
}

static void signalled(uv_signal_t *handle, int signal_number)
{
    struct client_session *session = handle->data;
    (void)signal_number;
    for (size_t i = 0; i < COUNT_OF(session->signals); i++)
        uv_signal_stop(&session->signals[i]);
    session->interrupted = true;
    if (session->on_interrupt)
        session->on_interrupt(session);
}

static void catch_signals(struct client_session *session)
{
    static const int numbers[COUNT_OF(session->signals)] = { SIGINT, SIGTERM };
    for (size_t i = 0; i < COUNT_OF(numbers); i++) {
        if (uv_signal_init(loop_uv(session->loop), &session->signals[i]) < 0)
            return;
        session->signals[i].data = session;
        uv_signal_start(&session->signals[i], signalled, numbers[i]);
    }
}

int client_session_open(struct client_session *session, const struct options *options,
                        unsigned default_timeout_s)
{
    struct errmsg errmsg;
    const char *initiator = options->initiator ? options->initiator : DEFAULT_INITIATOR;
    *session = (struct client_session){
        .timeout_ms = (uint32_t)(options->timeout_s ? options->timeout_s : default_timeout_s) * 1000
    };
    if (!iscsi_name_valid(initiator))
        return fail(options, EXIT_USAGE, "\"%s\" is not an iSCSI name", initiator);
    text_copy(session->initiator, sizeof(session->initiator), initiator);
    if (read_logins(session, options, &errmsg) < 0)
        return fail(options, EXIT_USAGE, "%s", errmsg.text);

    session->loop = loop_new();
    session->buffers = session->loop ? buffer_pool_new(session->loop, BUFFER_MIN_BUDGET) : NULL;
    session->engine = session->buffers ? engine_new(session->loop, session->buffers) : NULL;
    if (!session->engine) {
        client_session_close(session);
        return fail(options, EXIT_FAILED, "out of memory");
    }
    catch_signals(session);
    return EXIT_DONE;
}

void client_session_close(struct client_session *session)
{
    for (size_t i = 0; i < COUNT_OF(session->signals); i++) {
        if (session->signals[i].data)
            uv_close((uv_handle_t *)&session->signals[i], NULL);
    }
    if (session->engine)
        engine_free(session->engine);
    for (size_t i = 0; i < session->resolver_count; i++)
        resolver_free(session->resolvers[i]);
    /* Files are closed, and sessions logged out, in the background. */
    while (session->loop && loop_step(session->loop))
        continue;
    if (session->buffers)
        buffer_pool_free(session->buffers);
    loop_free(session->loop);
    explicit_bzero(session, sizeof(*session));
}

bool is_self_contained(const struct locator *locator)
{
    return locator->kind == LOCATE_FC ||
           (locator->kind == LOCATE_ISCSI && locator_has_hint(locator));
}

bool host_has_fibre_channel(void)
{
    glob_t found = { 0 };
    bool has_port = glob(HBA_NAME_FILES, 0, NULL, &found) == 0;
    globfree(&found);
    return has_port;
}

static bool add_every_hba(struct fabric *fabric, const struct locator *locator)
{
    struct array *array = fabric->arrays;
    glob_t found = { 0 };
    glob(HBA_NAME_FILES, 0, NULL, &found);
    fabric->ports = calloc(found.gl_pathc + 1, sizeof(*fabric->ports));
    for (size_t i = 0; fabric->ports && i < found.gl_pathc; i++) {
        struct initiator_port *port = &fabric->ports[fabric->port_count];
        char name[32];
        if (read_line_of(found.gl_pathv[i], name, sizeof(name), NULL) == 0 &&
            wwpn_parse(name, &port->wwpn) == 0)
            port->id = (uint16_t)++fabric->port_count;
    }
    globfree(&found);
    array->wwpns = malloc(sizeof(*array->wwpns));
    if (!fabric->ports || !array->wwpns)
        return false;
    array->wwpns[array->wwpn_count++] = locator->wwpn;
    text_copy(array->name, sizeof(array->name), wwpn_text(locator->wwpn).text);
    return true;
}

static bool add_portal(struct fabric *fabric, const struct locator *locator, const char *initiator)
{
    struct array *array = fabric->arrays;
    const struct endpoint *hint = &locator->hint;
    fabric->ports = calloc(1, sizeof(*fabric->ports));
    array->portals = malloc(sizeof(*array->portals));
    array->networks = calloc(2, sizeof(*array->networks));
    if (!fabric->ports || !array->portals || !array->networks)
        return false;
    fabric->ports[fabric->port_count++].id = 1;
    text_copy(fabric->ports->name, sizeof(fabric->ports->name), initiator);
    array->portals[array->portal_count++] = *hint;
    if (hint->host[0])
        text_format(array->name, sizeof(array->name), "%.56s:%u", hint->host, hint->address.port);
    else
        text_copy(array->name, sizeof(array->name), netaddr_text(&hint->address).text);

    /* A redirect is followed anywhere, unless that would take a secret with it. */
    if (!array->chap.user[0]) {
        array->networks[array->network_count++].base.family = AF_INET;
        array->networks[array->network_count++].base.family = AF_INET6;
    }
    return true;
}

static struct fabric *fabric_for(const struct client_session *session,
                                 const struct locator *locator, enum peer_role role)
{
    struct fabric *fabric = fabric_new();
    if (!fabric)
        return NULL;
    fabric->device_timeout_ms = session->timeout_ms;
    if (locator->kind == LOCATE_PATH)
        return fabric;
    fabric->arrays = calloc(1, sizeof(*fabric->arrays));
    if (fabric->arrays) {
        fabric->array_count = 1;
        fabric->arrays->chap = session->chap[role];
        fabric->arrays->mutual_chap = session->mutual_chap[role];
        if (locator->kind == LOCATE_FC ? add_every_hba(fabric, locator)
                                       : add_portal(fabric, locator, session->initiator))
            return fabric;
    }
    fabric_unref(fabric);
    return NULL;
}

struct resolver *client_session_reach(struct client_session *session, const struct locator *locator,
                                      enum peer_role role)
{
    /* Two logins with one name and one ISID would end each other's sessions. */
    static uint16_t qualifier;
    if (qualifier == 0 && getrandom(&qualifier, sizeof(qualifier), 0) != sizeof(qualifier))
        qualifier = (uint16_t)getpid();
    struct resolver_settings settings = { .isid_qualifier = qualifier++ };

    struct fabric *fabric = fabric_for(session, locator, role);
    struct resolver *resolver = fabric ? resolver_new(session->loop, fabric, &settings) : NULL;
    fabric_unref(fabric);
    if (resolver)
        session->resolvers[session->resolver_count++] = resolver;
    return resolver;
}
