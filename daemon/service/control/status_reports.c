/* The daemon's live lists: status, ports, LUNs and aliases. */
#include "daemon/service/control/status_reports.h"

#include "daemon/luns/move.h"
#include "daemon/server/reservations/reservations.h"
#include "daemon/state/history.h"
#include "daemon/state/identity_json.h"

#include <inttypes.h>
#include <string.h>
#include <unistd.h>

/* On target port @port, or on any if that is 0. */
static uint64_t count_sessions(struct server *server, uint16_t port)
{
    uint64_t count = 0;
    for (struct nexus *nexus = NULL; (nexus = server_next_nexus(server, nexus));)
        count += !nexus->lost && (port == 0 || nexus->info.port == port);
    return count;
}

struct daemon_counts count_daemon(const struct services *services)
{
    struct daemon_counts counts = { .sessions = count_sessions(services->server, 0) };
    for (struct unit *unit = NULL; (unit = server_next_unit(services->server, unit));) {
        counts.luns++;
        counts.luns_ready += lun_is_ready(unit->lun);
    }
    for (struct job *job = NULL; (job = jobs_next(services->jobs, job));) {
        json_auto_t *entry = job_describe(job);
        counts.jobs_running += strcmp(json_text_at(entry, "state"), "running") == 0;
        counts.jobs_paused += strcmp(json_text_at(entry, "state"), "paused") == 0;
        counts.jobs_waiting += strcmp(json_text_at(entry, "phase"), "waiting") == 0;
    }
    return counts;
}

static json_t *list_sessions(struct server *server)
{
    json_t *list = json_array();
    for (struct nexus *nexus = NULL; (nexus = server_next_nexus(server, nexus));) {
        const struct session_info *info = &nexus->info;
        if (!nexus->lost)
            list = json_appended(
                list, json_pack("{so ss si}", "initiator", json_shown(info->initiator), "address",
                                netaddr_text(&info->peer).text, "port", info->port));
    }
    return list;
}

void handle_status(struct request *request)
{
    const struct services *services = request->services;
    struct daemon_counts counts = count_daemon(services);
    struct history_totals totals = history_totals(services->history);
    uint64_t bytes = 0;
    for (size_t i = 0; i < METHOD_COUNT; i++)
        bytes += totals.bytes_by_method[i];

    /* clang-format off */
    request_reply(request, json_pack("{so ss si so so so so so so so so so so so so so so}",
                  "name", json_shown(services->config->name),
                  "version", XCOPYD_VERSION,
                  "pid", (int)getpid(),
                  "uptime_seconds", json_count(request->uptime_s),
                  "luns", json_count(counts.luns),
                  "luns_ready", json_count(counts.luns_ready),
                  "jobs_running", json_count(counts.jobs_running),
                  "jobs_waiting", json_count(counts.jobs_waiting),
                  "jobs_paused", json_count(counts.jobs_paused),
                  "commands_running", json_count(totals.commands_running),
                  "copies_done", json_count(totals.ended[RECORD_DONE]),
                  "copies_failed", json_count(totals.ended[RECORD_FAILED]),
                  "copies_cancelled", json_count(totals.ended[RECORD_CANCELLED]),
                  "bytes_copied", json_count(bytes),
                  "memory_in_use", json_count(buffer_pool_in_use(services->buffers)),
                  "memory_budget", json_count(services->config->memory_bytes),
                  "sessions", list_sessions(services->server)));
    /* clang-format on */
}

static bool port_serves(const struct array *array, const struct initiator_port *port)
{
    return array_takes_port(array, port, 0) &&
           (port->wwpn ? array->wwpn_count : array->portal_count + array->network_count);
}

static json_t *describe_initiator_port(const struct fabric *fabric,
                                       const struct initiator_port *port)
{
    json_t *arrays = json_array();
    for (size_t i = 0; i < fabric->array_count; i++) {
        if (port_serves(&fabric->arrays[i], port))
            arrays = json_appended(arrays, json_shown(fabric->arrays[i].name));
    }
    /* clang-format off */
    return json_pack("{si ss ss so so so}",
                     "port", port->id,
                     "role", "initiator",
                     "protocol", port->wwpn ? "fc" : "iscsi",
                     "name", json_shown(port->wwpn ? wwpn_text(port->wwpn).text : port->name),
                     "interface", json_shown(port->interface[0] ? port->interface : NULL),
                     "arrays", arrays);
    /* clang-format on */
}

void handle_ports(struct request *request)
{
    const struct config *config = request->services->config;
    json_t *list = json_array();
    for (size_t i = 0; i < config->target_port_count; i++) {
        const struct target_port *port = &config->target_ports[i];
        uint64_t sessions = count_sessions(request->services->server, port->id);
        /* clang-format off */
        list = json_appended(list, json_pack("{si ss ss so ss so}",
                                             "port", port->id,
                                             "role", "target",
                                             "protocol", "iscsi",
                                             "name", json_shown(config->name),
                                             "address", netaddr_text(&port->listen).text,
                                             "sessions", json_count(sessions)));
        /* clang-format on */
    }
    for (size_t i = 0; i < config->fabric->port_count; i++)
        list =
            json_appended(list, describe_initiator_port(config->fabric, &config->fabric->ports[i]));
    request_reply(request, list);
}

json_t *describe_device(const struct device *device)
{
    const struct device_info *info = &device->info;
    const char *type = info->type == TYPE_STREAM ? "tape" : "other";
    /* clang-format off */
    return json_pack("{ss so so sb so so}",
                     "type", info->type == TYPE_BLOCK ? "disk" : type,
                     "size_bytes", json_count(device_bytes(device)),
                     "block_size", json_count(info->block_len),
                     "thin", info->thin,
                     "array", json_shown(info->array[0] ? info->array : NULL),
                     "device_designators", designators_to_json(&info->identity));
    /* clang-format on */
}

static json_t *describe_move(const struct lun *lun)
{
    const struct move *move = lun->move;
    if (move && !move->ended)
        return json_pack("{s{sI ss so}}", "move", "id", (json_int_t)move->job, "phase",
                         move_phase(move), "second_device", json_shown(move->second_name));
    if (!lun->record.moved_to)
        return json_object();
    return json_pack("{so so}", "configured_device", json_shown(lun->config->device),
                     "line_to_edit",
                     json_shown(lun_line_to_edit(lun->config, lun->record.moved_to).text));
}

static json_t *describe_unit(const struct unit *unit)
{
    const struct lun_config *config = unit->config;
    char designator[2 * sizeof(struct designator)];
    designator_format(&unit->designator, designator, sizeof(designator));
    bool ready = lun_is_ready(unit->lun);
    const char *trouble =
        unit->lun->device ? "the disk does not answer" : unit->lun->not_ready.text;
    /* clang-format off */
    json_t *json = json_pack("{si so sb so so sb sb}",
                             "lun", config->number,
                             "device", json_shown(lun_disk_name(unit->lun)),
                             "ready", ready,
                             "problem", json_shown(ready ? NULL : trouble),
                             "designator", json_shown(designator),
                             "read_only", unit_is_write_protected(unit),
                             "reserved", !reservations_allow(unit->reservations, NULL, ACCESS_WRITE));
    /* clang-format on */
    json = json_merged(json, describe_move(unit->lun));
    return unit->lun->device ? json_merged(json, describe_device(unit->lun->device)) : json;
}

void handle_luns(struct request *request)
{
    struct server *server = request->services->server;
    uint64_t skip = json_count_at(request->json, "skip");
    json_t *list = json_array();
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        if (skip > 0)
            skip--;
        else if (json_array_size(list) < REQUEST_PAGE_ENTRIES)
            list = json_appended(list, describe_unit(unit));
    }
    request_reply(request, list);
}

static json_t *describe_alias(const struct itl_nexus *itl, size_t index)
{
    const struct session_info *info = &itl->nexus->info;
    char designation[1024];
    char value[24]; /* as text, since JSON's numbers cannot hold 64 bits */
    char isid[2 * sizeof(info->isid) + 1];
    text_format(value, sizeof(value), "0x%" PRIx64,
                alias_list_describe(itl->aliases, index, designation, sizeof(designation)));
    text_hex(isid, sizeof(isid), info->isid, sizeof(info->isid));
    /* clang-format off */
    return json_pack("{so ss si si ss so}",
                     "initiator", json_shown(info->initiator),
                     "isid", isid,
                     "port", info->port,
                     "lun", itl->unit->config->number,
                     "alias", value,
                     "designation", json_shown(designation));
    /* clang-format on */
}

void handle_aliases(struct request *request)
{
    struct server *server = request->services->server;
    uint64_t skip = json_count_at(request->json, "skip");
    json_t *list = json_array();
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        for (struct itl_nexus *itl = NULL; (itl = unit_next_itl(unit, itl));) {
            size_t count = alias_list_count(itl->aliases);
            for (size_t i = skip; i < count && json_array_size(list) < REQUEST_PAGE_ENTRIES; i++)
                list = json_appended(list, describe_alias(itl, i));
            skip -= min_u64(skip, count);
        }
    }
    request_reply(request, list);
}
