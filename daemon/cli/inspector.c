#include "daemon/cli/inspector.h"

#include "daemon/cli/subcommands.h"
#include "daemon/service/control/inspection.h"
#include "transports/file/file.h"

#include <assert.h>
#include <string.h>

/* Time for a question to be answered. xcopyctl releases the device when it ends. */
#define KEEP_MS 120000
#define RELEASE_PATIENCE_S 4

static char kept_in_daemon[2][DEVICE_NAME_SIZE]; /* the newer first */

static void interrupt(struct local_initiator *initiator)
{
    struct inspector *inspector = CONTAINER_OF(initiator, struct inspector, initiator);
    if (inspector->awaited.inspection)
        inspection_cancel(inspector->awaited.inspection);
    if (inspector->ahead.inspection)
        inspection_cancel(inspector->ahead.inspection);
}

/* Hands its result over. */
static int await(struct inspector *inspector, struct local_request *local, json_t **result,
                 struct errmsg *errmsg)
{
    if (local->inspection)
        loop_run_until(inspector->initiator.loop, &local->is_done);
    *result = local->result;
    *errmsg = local->errmsg;
    return local->error;
}

static int open_initiator(struct inspector *inspector)
{
    if (inspector->initiator.loop)
        return EXIT_DONE;
    int status = local_initiator_open(&inspector->initiator, inspector->options);
    inspector->initiator.on_interrupt = interrupt;
    return status;
}

int inspector_open(struct inspector *inspector, const struct options *options)
{
    struct errmsg errmsg;
    *inspector = (struct inspector){ .options = options,
                                     .is_local = options->standalone || options->via.count > 0,
                                     .patience_ms = (uint32_t)options->timeout_s * 1000 };
    return inspector->is_local
               ? open_initiator(inspector)
               : status_of_error(options, control_socket_find(options, &errmsg), &errmsg);
}

void inspector_close(struct inspector *inspector)
{
    if (inspector->ahead_name) {
        json_auto_t *unwanted = NULL;
        interrupt(&inspector->initiator);
        await(inspector, &inspector->ahead, &unwanted, &(struct errmsg){ "" });
    }
    if (inspector->initiator.loop)
        local_initiator_close(&inspector->initiator);
}

static void release_older(const struct options *options)
{
    json_auto_t *result = NULL;
    if (kept_in_daemon[1][0])
        control_ask(options, RELEASE_PATIENCE_S,
                    json_pack("{ss so sb}", "command", "inspect", "name",
                              json_exact(kept_in_daemon[1]), "release", true),
                    &result, NULL);
    text_copy(kept_in_daemon[1], DEVICE_NAME_SIZE, kept_in_daemon[0]);
    kept_in_daemon[0][0] = '\0';
}

static void keep_in_daemon(const struct inspector *inspector, const char *name, json_t *request)
{
    json_object_set_new(request, "keep_ms", json_integer(KEEP_MS));
    if (strcmp(name, kept_in_daemon[0]) == 0 || strcmp(name, kept_in_daemon[1]) == 0)
        return;
    release_older(inspector->options);
    text_copy(kept_in_daemon[0], DEVICE_NAME_SIZE, name);
}

void inspector_drop_kept(const struct options *options)
{
    release_older(options);
    release_older(options);
    local_initiator_drop_kept();
}

/* Returns whether @local has a resolver now, rather than an error. */
static bool reach(struct inspector *inspector, const struct locator *locator, enum login_role role,
                  struct local_request *local)
{
    struct local_initiator *initiator = &inspector->initiator;
    *local = (struct local_request){ .keeps_device = locator->kind == LOCATE_URL };
    if (open_initiator(inspector) != EXIT_DONE)
        local->error = errmsg_set(&local->errmsg, -EINVAL, "it cannot be done without the daemon");
    else if (initiator->interrupted)
        local->error = errmsg_set(&local->errmsg, -ECANCELED, "interrupted");
    else
        local->error = local_initiator_check_reach(locator, &local->errmsg);
    if (local->error < 0)
        return false;
    if (locator->kind == LOCATE_PATH && !inspector->for_paths)
        inspector->for_paths = local_initiator_reach(initiator, locator, role);
    if (locator->kind == LOCATE_PATH)
        local->resolver = inspector->for_paths;
    else if (inspector->discovered)
        local->resolver = inspector->discovered;
    else
        local->resolver = local_initiator_reach_and_keep(initiator, locator, role);
    if (!local->resolver)
        local->error = errmsg_set(&local->errmsg, -ENOMEM, "out of memory");
    return local->resolver != NULL;
}

static void inspected(void *context, json_t *result, const struct device *device, int error,
                      const struct errmsg *errmsg)
{
    struct local_request *local = context;
    if (device && local->keeps_device)
        local_initiator_keep_device(local->resolver, (struct device *)device);
    *local = (struct local_request){
        .is_done = true, .result = result, .error = error, .errmsg = *errmsg
    };
}

static void start_here(struct inspector *inspector, const struct locator *locator,
                       enum login_role role, json_t *request, struct local_request *local)
{
    if (!reach(inspector, locator, role, local))
        return;
    struct inspection_env env = { .loop = inspector->initiator.loop,
                                  .resolver = local->resolver,
                                  .done = inspected,
                                  .context = local };
    local->inspection = inspection_start(&env, request);
    if (!local->inspection)
        local->error = errmsg_set(&local->errmsg, -ENOMEM, "out of memory");
}

static json_t *complete(const struct inspector *inspector, const char *name, const char *sighting,
                        json_t *request)
{
    return json_merged(request, json_pack("{ss so so si}", "command", "inspect", "name",
                                          json_exact(name), "sighting", json_shown(sighting),
                                          "patience_ms", (int)inspector->patience_ms));
}

/* The daemon stays logged in anyway. */
void inspector_ask_ahead(struct inspector *inspector, const char *name, enum login_role role,
                         json_t *request)
{
    struct locator locator;
    assert(!inspector->ahead_name);
    request = complete(inspector, name, "", request);
    if (inspector->is_local && locator_parse(name, &locator, &inspector->ahead.errmsg) == 0) {
        inspector->ahead_name = name;
        inspector->ahead_role = role;
        start_here(inspector, &locator, role, request, &inspector->ahead);
    }
    json_decref(request);
}

/* Takes over @request. If there is no daemon and the command needs none, it turns @is_local on. */
static int ask_daemon(struct inspector *inspector, uint32_t patience_s, json_t *request,
                      json_t **result, struct errmsg *errmsg)
{
    int error = control_ask(inspector->options, patience_s, request, result, errmsg);
    if (error == 0)
        return 0;
    int remote_errno = (int)min_u64(json_count_at(*result, "errno"), 4095);
    json_decref(*result);
    *result = NULL;
    inspector->is_local = error == -ECONNREFUSED && inspector->options->subcommand->needs_no_daemon;
    return remote_errno ? -remote_errno : error;
}

int inspector_ask(struct inspector *inspector, const char *name, enum login_role role,
                  json_t *request, json_t **result, struct errmsg *errmsg)
{
    struct locator locator;
    char sighting[64] = "";
    *result = NULL;
    if (inspector->ahead_name && role == inspector->ahead_role &&
        strcmp(name, inspector->ahead_name) == 0) {
        inspector->ahead_name = NULL;
        json_decref(request);
        return await(inspector, &inspector->ahead, result, errmsg);
    }
    int error = locator_parse(name, &locator, errmsg);
    bool is_path = error == 0 && locator.kind == LOCATE_PATH;
    if (is_path && !inspector->is_local)
        file_describe_path(name, sighting, sizeof(sighting));
    request = complete(inspector, name, sighting, request);
    if (error == 0 && !inspector->is_local) {
        json_t *sent = json_copy(request);
        if (locator.kind == LOCATE_URL)
            keep_in_daemon(inspector, name, sent);
        /* The daemon answers only when its reads are back, and a hung array can keep them. */
        uint32_t patience_ms = inspector->patience_ms;
        error =
            ask_daemon(inspector, patience_ms ? patience_ms / 1000 + 1 : 0, sent, result, errmsg);
        if (error == -ECONNRESET && patience_ms)
            errmsg_set(errmsg, error, "the device, or the daemon, did not answer in time");
        /* The user may well read a file that the daemon may not. */
        inspector->is_local |=
            error < 0 && is_path && inspector->options->subcommand->needs_no_daemon;
        error = inspector->is_local ? 0 : error;
    }
    if (error == 0 && inspector->is_local) {
        start_here(inspector, &locator, role, request, &inspector->awaited);
        error = await(inspector, &inspector->awaited, result, errmsg);
    }
    json_decref(request);
    return error;
}

static void enumerated(void *context, const struct offered_target *targets, size_t count,
                       const struct errmsg *errmsg)
{
    struct inspector *inspector = context;
    struct local_request *local = &inspector->awaited;
    struct initiator_port port = { .id = 1 };
    text_copy(port.name, sizeof(port.name), inspector->initiator.name);
    if (errmsg)
        local->error = errmsg_set(&local->errmsg, -EIO, "%s", errmsg->text);
    else
        local->result = describe_offered_targets(
            &(struct fabric){ .ports = &port, .port_count = 1 }, targets, count);
    local->is_done = true;
}

int inspector_discover(struct inspector *inspector, const char *host, json_t **result,
                       struct errmsg *errmsg)
{
    struct locator locator = { .kind = LOCATE_ISCSI };
    *result = NULL;
    if (endpoint_parse(host, ISCSI_TCP_PORT, &locator.hint) < 0)
        return errmsg_set(errmsg, -EINVAL,
                          "discover takes a host's name or address, and perhaps a port, such as "
                          "192.0.2.20:3260");
    if (!inspector->is_local) {
        int error =
            ask_daemon(inspector, 0, json_pack("{ss ss}", "command", "discover", "host", host),
                       result, errmsg);
        if (!inspector->is_local)
            return error;
    }
    struct local_request *local = &inspector->awaited;
    if (!reach(inspector, &locator, LOGIN_SOURCE, local))
        return await(inspector, local, result, errmsg);
    inspector->discovered = local->resolver;
    struct enumeration *enumeration =
        resolver_enumerate(local->resolver, &locator.hint, enumerated, inspector);
    if (!enumeration)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    while (!local->is_done && !inspector->initiator.interrupted)
        loop_step(inspector->initiator.loop);
    if (local->is_done)
        return await(inspector, local, result, errmsg);
    enumeration_abandon(enumeration);
    return errmsg_set(errmsg, -ECANCELED, "interrupted");
}
