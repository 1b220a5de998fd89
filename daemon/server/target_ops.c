/* What the iSCSI target calls: a host is admitted, its session opens a nexus, and when the session
 * is lost its commands are aborted. The session is released once they have ended. */
#include "daemon/server/internal.h"
#include "transports/support/log.h"

#include <stdlib.h>

static bool admit(void *context, const struct session_info *info, struct chap *chap,
                  struct chap *mutual_chap)
{
    const struct server *server = context;
    const struct config *config = server->units.config;

    if (!config)
        return false;
    struct rights rights = rights_of(config, info);
    if (!rights.admitted) {
        log_warning("refused %s at %s: %s", info->initiator, netaddr_text(&info->peer).text,
                    config->host_count > 0
                        ? "no [host] section lists this initiator"
                        : "with no [host] section, only loopback peers may log in");
        return false;
    }
    *chap = rights.host ? rights.host->chap : (struct chap){ 0 };
    *mutual_chap = rights.host ? rights.host->mutual_chap : (struct chap){ 0 };
    return true;
}

static void *nexus_open(void *context, struct session *session, const struct session_info *info)
{
    struct server *server = context;
    struct nexus *nexus = server->units.config ? calloc(1, sizeof(*nexus)) : NULL;

    if (!nexus)
        return NULL;
    server->users.pending++;
    nexus->server = server;
    nexus->info = *info;
    nexus->session = session;
    nexus->references = 1;
    nexus->rights = rights_of(server->units.config, info);
    TAILQ_INSERT_TAIL(&server->nexuses, nexus, link);
    return nexus;
}

static void nexus_drained(void *context)
{
    struct nexus *nexus = context;

    nexus_close_itls(nexus);
    session_release(nexus->session);
    nexus_unref(nexus);
}

static void nexus_lost(void *context)
{
    struct nexus *nexus = context;
    struct command_filter filter = { .nexus = nexus };

    nexus->lost = true;
    nexus_disown_tmfs(nexus);
    server_abort(nexus->server, &filter, nexus);
    server_await_aborted(nexus->server, &nexus->commands_left, &filter, nexus_drained, nexus);
}

const struct target_ops server_target_ops = {
    .admit = admit,
    .nexus_open = nexus_open,
    .nexus_lost = nexus_lost,
    .command = nexus_command,
    .manage = nexus_manage,
};
