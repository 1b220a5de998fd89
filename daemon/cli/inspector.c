#include "daemon/cli/inspector.h"

#include "daemon/cli/subcommands.h"
#include "daemon/service/control/inspection.h"
#include "transports/file/file.h"

#include <string.h>

#define DEVICE_TIMEOUT_S 30
/* Time for a question to be answered. xcopyctl releases the device when it ends. */
#define KEEP_MS 120000

static struct {
    struct control_socket control;
    char names[2][DEVICE_NAME_SIZE]; /* the newer first */
} kept_in_daemon;

struct local_answer {
    struct inspector *inspector;
    const struct locator *locator;
    json_t **result;
    struct errmsg *errmsg;
    int error;
    bool has_come;
};

static void interrupt(struct local_initiator *initiator)
{
    struct inspector *inspector = CONTAINER_OF(initiator, struct inspector, initiator);
    if (inspector->inspection)
        inspection_cancel(inspector->inspection);
}

static int open_initiator(struct inspector *inspector)
{
    if (inspector->initiator.loop)
        return EXIT_DONE;
    int status = local_initiator_open(&inspector->initiator, inspector->options, DEVICE_TIMEOUT_S);
    inspector->initiator.on_interrupt = interrupt;
    return status;
}

int inspector_open(struct inspector *inspector, const struct options *options)
{
    *inspector = (struct inspector){ .options = options,
                                     .is_local = options->standalone || options->via.count > 0,
                                     .patience_ms = (uint32_t)options->timeout_s * 1000 };
    return inspector->is_local ? open_initiator(inspector)
                               : control_socket_find(&inspector->control, options);
}

void inspector_close(struct inspector *inspector)
{
    if (inspector->initiator.loop)
        local_initiator_close(&inspector->initiator);
}

static void release_older(void)
{
    struct errmsg errmsg;
    json_t *result = NULL;
    if (kept_in_daemon.names[1][0])
        control_ask(&kept_in_daemon.control,
                    json_pack("{ss so sb}", "command", "inspect", "name",
                              json_exact(kept_in_daemon.names[1]), "release", true),
                    &result, &errmsg);
    json_decref(result);
    text_copy(kept_in_daemon.names[1], DEVICE_NAME_SIZE, kept_in_daemon.names[0]);
    kept_in_daemon.names[0][0] = '\0';
}

static void keep_in_daemon(const struct inspector *inspector, const char *name, json_t *request)
{
    json_object_set_new(request, "keep_ms", json_integer(KEEP_MS));
    if (strcmp(name, kept_in_daemon.names[0]) == 0 || strcmp(name, kept_in_daemon.names[1]) == 0)
        return;
    kept_in_daemon.control = inspector->control;
    release_older();
    text_copy(kept_in_daemon.names[0], DEVICE_NAME_SIZE, name);
}

void inspector_drop_kept(void)
{
    release_older();
    release_older();
    local_initiator_drop_kept();
}

static int reach(struct inspector *inspector, const struct locator *locator, enum login_role role,
                 struct errmsg *errmsg)
{
    char key[sizeof(inspector->resolver_key)];
    if (open_initiator(inspector) != EXIT_DONE)
        return errmsg_set(errmsg, -EINVAL, "it cannot be done without the daemon");
    if (inspector->initiator.interrupted)
        return errmsg_set(errmsg, -ECANCELED, "interrupted");
    int error = local_initiator_check_reach(locator, errmsg);
    if (error < 0 || inspector->resolver_is_fixed)
        return error;
    locator_format_target(locator, key, sizeof(key) - 4);
    text_append(key, sizeof(key), " %d", role);
    if (inspector->resolver && strcmp(key, inspector->resolver_key) == 0)
        return 0;
    local_initiator_release(&inspector->initiator, inspector->resolver);
    text_copy(inspector->resolver_key, sizeof(key), key);
    inspector->resolver = local_initiator_reach(&inspector->initiator, locator, role);
    return inspector->resolver ? 0 : errmsg_set(errmsg, -ENOMEM, "out of memory");
}

static void inspected(void *context, json_t *result, const struct device *device, int error,
                      const struct errmsg *errmsg)
{
    struct local_answer *answer = context;
    if (device && answer->locator->kind == LOCATE_URL)
        local_initiator_keep(&answer->inspector->initiator, answer->locator->url,
                             answer->inspector->resolver, (struct device *)device);
    *answer->result = result;
    *answer->errmsg = *errmsg;
    answer->error = error;
    answer->has_come = true;
}

static int inspect_here(struct inspector *inspector, const struct locator *locator,
                        enum login_role role, json_t *request, json_t **result,
                        struct errmsg *errmsg)
{
    int error = reach(inspector, locator, role, errmsg);
    if (error < 0)
        return error;
    struct local_answer answer = { inspector, locator, result, .errmsg = errmsg };
    struct inspection_env env = { .loop = inspector->initiator.loop,
                                  .resolver = inspector->resolver,
                                  .done = inspected,
                                  .context = &answer };
    inspector->inspection = inspection_start(&env, request);
    if (!inspector->inspection)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    loop_run_until(env.loop, &answer.has_come);
    inspector->inspection = NULL;
    return answer.error;
}

/* Takes over @request. If there is no daemon and the command needs none, it turns @is_local on. */
static int ask_daemon(struct inspector *inspector, json_t *request, json_t **result,
                      struct errmsg *errmsg)
{
    int error = control_ask(&inspector->control, request, result, errmsg);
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
    int error = locator_parse(name, &locator, errmsg);
    bool is_path = error == 0 && locator.kind == LOCATE_PATH;
    if (is_path && !inspector->is_local)
        file_describe_path(name, sighting, sizeof(sighting));
    request = json_merged(request, json_pack("{ss so so si}", "command", "inspect", "name",
                                             json_exact(name), "sighting", json_shown(sighting),
                                             "patience_ms", (int)inspector->patience_ms));
    if (error == 0 && !inspector->is_local) {
        json_t *sent = json_copy(request);
        if (locator.kind == LOCATE_URL)
            keep_in_daemon(inspector, name, sent);
        /* The daemon answers only when its reads are back, and a hung array can keep them. */
        uint32_t patience_ms = inspector->patience_ms;
        inspector->control.patience_s = patience_ms ? patience_ms / 1000 + 1 : 0;
        error = ask_daemon(inspector, sent, result, errmsg);
        if (error == -ECONNRESET && patience_ms)
            errmsg_set(errmsg, error, "the device, or the daemon, did not answer in time");
        /* The user may well read a file that the daemon may not. */
        inspector->is_local |=
            error < 0 && is_path && inspector->options->subcommand->needs_no_daemon;
        error = inspector->is_local ? 0 : error;
    }
    if (error == 0 && inspector->is_local)
        error = inspect_here(inspector, &locator, role, request, result, errmsg);
    json_decref(request);
    return error;
}

static void enumerated(void *context, const struct offered_target *targets, size_t count,
                       const struct errmsg *errmsg)
{
    struct local_answer *answer = context;
    struct initiator_port port = { .id = 1 };
    text_copy(port.name, sizeof(port.name), answer->inspector->initiator.name);
    if (errmsg)
        answer->error = errmsg_set(answer->errmsg, -EIO, "%s", errmsg->text);
    else
        *answer->result = describe_offered_targets(
            &(struct fabric){ .ports = &port, .port_count = 1 }, targets, count);
    answer->has_come = true;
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
        int error = ask_daemon(inspector, json_pack("{ss ss}", "command", "discover", "host", host),
                               result, errmsg);
        if (!inspector->is_local)
            return error;
    }
    int error = reach(inspector, &locator, LOGIN_SOURCE, errmsg);
    if (error < 0)
        return error;
    inspector->resolver_is_fixed = true;
    struct local_answer answer = { .inspector = inspector, .result = result, .errmsg = errmsg };
    struct enumeration *enumeration =
        resolver_enumerate(inspector->resolver, &locator.hint, enumerated, &answer);
    if (!enumeration)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    while (!answer.has_come && !inspector->initiator.interrupted)
        loop_step(inspector->initiator.loop);
    if (answer.has_come)
        return answer.error;
    enumeration_abandon(enumeration);
    return errmsg_set(errmsg, -ECANCELED, "interrupted");
}
