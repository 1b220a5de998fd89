/* "inspect" and "discover": inspection.h with the daemon's rights, and what only the daemon knows
 * of a disk, which is where it is exported and which jobs use it. */
#include "daemon/jobs/job_kind.h"
#include "daemon/jobs/job_spec.h"
#include "daemon/luns/backups.h"
#include "daemon/server/reservations/reservations.h"
#include "daemon/server/unit.h"
#include "daemon/service/control/inspection.h"
#include "daemon/service/control/request.h"

static void add_exports(json_t *result, struct server *server, const struct device *device)
{
    json_t *luns = json_array();
    for (struct unit *unit = NULL; (unit = server_next_unit(server, unit));) {
        if (lun_compare(unit->lun, device).answer != DISKS_SAME)
            continue;
        luns = json_appended(luns, json_sprintf("lun:%u", unit->config->number));
        if (unit_is_write_protected(unit))
            json_object_set_new(result, "read_only", json_true());
        if (!reservations_allow(unit->reservations, NULL, ACCESS_WRITE))
            json_object_set_new(result, "reservation",
                                json_sprintf("by a host of lun:%u", unit->config->number));
    }
    json_object_set_new(result, "exported_as", luns);
}

static json_t *list_jobs_using(struct jobs *jobs, const struct device *device)
{
    json_t *list = json_array();
    for (struct job *job = NULL; (job = jobs_next(jobs, job));) {
        const struct job_spec *spec = job_spec_of(job);
        for (size_t i = 0; spec->identified && !spec->released && i <= spec->source_count; i++) {
            bool is_written = i == spec->source_count && !spec->kind->only_reads;
            if (identity_compare(&spec->disks[i].identity, &device->info.identity).evidence ==
                EVIDENCE_NAME)
                list =
                    json_appended(list, json_pack("{sI ss}", "id", (json_int_t)job_id(job), "role",
                                                  is_written ? "destination" : "source"));
        }
    }
    return list;
}

static void add_backup(json_t *result, const json_t *entry)
{
    if (!entry)
        return;
    bool is_incomplete = json_flag_at(entry, "incomplete");
    const char *spoilt = json_text_at(entry, "spoilt");
    json_object_set_new(result, "incomplete", json_boolean(is_incomplete));
    json_object_set_new(result, "backup",
                        json_sprintf("of lun:%u, %s%s", (unsigned)json_count_at(entry, "lun"),
                                     is_incomplete ? "incomplete until a backup ends"
                                     : spoilt[0]   ? "but "
                                                   : "whole",
                                     is_incomplete ? "" : spoilt));
}

static void inspected(void *context, json_t *result, const struct device *device, int error,
                      const struct errmsg *errmsg)
{
    struct request *request = context;
    struct services *services = request->services;
    services->inspections--;
    if (!result) {
        request_fail(request, errmsg->text, json_pack("{si}", "errno", -error));
    } else {
        add_exports(result, services->server, device);
        add_backup(result, backup_on_disk(services->snapshots, device));
        json_object_set_new(result, "jobs", list_jobs_using(services->jobs, device));
        request_reply(request, result);
    }
}

/* It then ends with no result. */
static void abandon_inspection(struct request *request)
{
    inspection_cancel(request->context);
}

void handle_inspect(struct request *request)
{
    struct services *services = request->services;
    struct inspection_env env = { services->loop, services->resolver, services, inspected,
                                  request };
    request->context = inspection_start(&env, request->json);
    if (!request->context) {
        request_reply(request, NULL);
        return;
    }
    services->inspections++;
    request->awaited = true;
    request->abandon = abandon_inspection;
}

static void enumerated(void *context, const struct offered_target *targets, size_t count,
                       const struct errmsg *errmsg)
{
    struct request *request = context;
    if (!request_ends_early(request, errmsg))
        request_reply(request,
                      describe_offered_targets(request->services->config->fabric, targets, count));
}

static void abandon_enumeration(struct request *request)
{
    enumeration_abandon(request->context);
}

void handle_discover(struct request *request)
{
    struct endpoint host;
    if (endpoint_parse(json_text_at(request->json, "host"), ISCSI_TCP_PORT, &host) < 0) {
        request_fail(request, "the request has no valid host", NULL);
        return;
    }
    request->context = resolver_enumerate(request->services->resolver, &host, enumerated, request);
    if (request->context)
        request->abandon = abandon_enumeration;
    else
        request_reply(request, NULL);
}
