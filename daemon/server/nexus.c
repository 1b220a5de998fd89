/* A host's session as the device server sees it, from its admission to its end. */
#include "daemon/server/task_set.h"
#include "transports/support/log.h"

#include <stdlib.h>

struct nexus *nexus_ref(struct nexus *nexus)
{
    nexus->references++;
    return nexus;
}

void nexus_unref(struct nexus *nexus)
{
    struct server *server = nexus->server;

    if (--nexus->references > 0)
        return;
    TAILQ_REMOVE(&server->nexuses, nexus, link);
    for (size_t i = 0; i < COUNT_OF(nexus->pages); i++)
        free(nexus->pages[i]);
    free(nexus->abort_status);
    free(nexus);
    server_review(server);
}

struct nexus *server_next_nexus(struct server *server, struct nexus *nexus)
{
    return nexus ? TAILQ_NEXT(nexus, link) : TAILQ_FIRST(&server->nexuses);
}

const struct host_config *nexus_host(const struct nexus *nexus)
{
    return nexus->rights.host;
}

enum right nexus_right_to(const struct nexus *nexus, const struct unit *unit)
{
    const struct inventory *inventory = &nexus->server->inventory;

    if (inventory_unit_for(inventory, &nexus->rights, unit->config->number) != unit)
        return RIGHT_NONE;
    return rights_to_lun(&nexus->rights, unit->config);
}

struct unit *nexus_find_unit(const struct nexus *nexus, uint64_t lun)
{
    uint16_t number;

    if (!lun_to_number(lun, &number))
        return NULL;
    return inventory_unit_for(&nexus->server->inventory, &nexus->rights, number);
}

void nexus_close_itls(struct nexus *nexus)
{
    for (size_t page = 0; page < COUNT_OF(nexus->pages); page++) {
        for (size_t i = 0; nexus->pages[page] && i < ITLS_PER_PAGE; i++) {
            if (nexus->pages[page][i])
                itl_close(nexus->pages[page][i]);
        }
    }
}

static bool admit(void *context, const struct session_info *info, struct chap *chap,
                  struct chap *mutual_chap)
{
    const struct server *server = context;
    const struct config *config = server->inventory.config;
    const struct host_config *host;

    if (!config)
        return false;
    if (!rights_admit(config, info, &host)) {
        log_warning("refused %s at %s: %s", info->initiator, netaddr_text(&info->peer).text,
                    config->host_count > 0
                        ? "no [host] section lists this initiator"
                        : "with no [host] section, only loopback peers may log in");
        return false;
    }
    *chap = host ? host->chap : (struct chap){ 0 };
    *mutual_chap = host ? host->mutual_chap : (struct chap){ 0 };
    return true;
}

static void *nexus_open(void *context, struct session *session, const struct session_info *info)
{
    struct server *server = context;
    struct nexus *nexus = server->inventory.config ? calloc(1, sizeof(*nexus)) : NULL;

    if (nexus)
        nexus->abort_status = calloc(1, sizeof(*nexus->abort_status));
    if (!nexus || !nexus->abort_status) {
        free(nexus);
        return NULL;
    }
    nexus->server = server;
    nexus->info = *info;
    nexus->session = session;
    nexus->references = 1;
    rights_init(&nexus->rights, server->inventory.config, info);
    TAILQ_INSERT_TAIL(&server->nexuses, nexus, link);
    return nexus;
}

static void nexus_drained(struct stop *stop)
{
    struct nexus *nexus = stop->context;

    nexus_close_itls(nexus);
    session_release(nexus->session);
    nexus_unref(nexus);
}

static void nexus_lost(void *context)
{
    struct nexus *nexus = context;
    struct scope scope = { .nexus = nexus };

    nexus->lost = true;
    nexus_disown_requests(nexus);
    server_abort(nexus->server, &scope, nexus);
    nexus->abort_status->context = nexus;
    stop_await(nexus->server, nexus->abort_status, &scope, nexus_drained);
}

static void take_command(void *nexus, struct task *task)
{
    nexus_command(nexus, task);
}

static void take_request(void *nexus, struct tmf *tmf)
{
    nexus_manage(nexus, tmf);
}

const struct target_ops server_target_ops = {
    .admit = admit,
    .nexus_open = nexus_open,
    .nexus_lost = nexus_lost,
    .command = take_command,
    .manage = take_request,
};
