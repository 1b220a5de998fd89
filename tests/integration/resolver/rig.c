#include "tests/integration/resolver/rig.h"

#include <stdlib.h>
#include <string.h>

#define RIG_ROOM 8

struct rig rig;

void rig_port(uint16_t id, const char *name, uint64_t wwpn)
{
    struct initiator_port *port = &rig.fabric->ports[rig.fabric->port_count++];
    *port = (struct initiator_port){ .id = id, .wwpn = wwpn };
    text_copy(port->name, sizeof(port->name), name);
}

/* With port 2, and a device timeout that no test can sit out. */
static void rig_draft(void)
{
    rig.fabric = fabric_new();
    rig.fabric->ports = calloc(RIG_ROOM, sizeof(struct initiator_port));
    rig.fabric->arrays = calloc(RIG_ROOM, sizeof(struct array));
    rig.fabric->device_timeout_ms = 600000;
    rig_port(2, PORT_2_NAME, 0);
}

struct array *rig_array(const char *name, const char *locations)
{
    struct array *array = &rig.fabric->arrays[rig.fabric->array_count++];
    text_copy(array->name, sizeof(array->name), name);
    array->portals = calloc(RIG_ROOM, sizeof(*array->portals));
    array->networks = calloc(RIG_ROOM, sizeof(*array->networks));
    array->wwpns = calloc(RIG_ROOM, sizeof(*array->wwpns));
    array->ports = calloc(RIG_ROOM, sizeof(*array->ports));
    for (const char *const *location = argv_split(locations); *location; location++) {
        if (strchr(*location, '/'))
            assert_int_equal(network_parse(*location, &array->networks[array->network_count++]), 0);
        else if (strncmp(*location, "0x", 2) == 0)
            assert_int_equal(wwpn_parse(*location, &array->wwpns[array->wwpn_count++]), 0);
        else
            assert_int_equal(endpoint_parse(*location, 0, &array->portals[array->portal_count++]),
                             0);
    }
    return array;
}

void rig_isns(const char *server)
{
    rig.fabric->has_isns = true;
    assert_int_equal(endpoint_parse(server, 0, &rig.fabric->isns), 0);
}

static void rig_on_remember(void *context, const struct remembered_name *name)
{
    (void)context;
    rig.saved = *name;
    rig.saves++;
}

static void rig_on_forget(void *context, const char *name)
{
    (void)context;
    (void)name;
    rig.forgets++;
}

void rig_apply(void)
{
    const struct resolver_settings settings = {
        .sysfs = rig.sysfs,
        .remember = rig_on_remember,
        .forget = rig_on_forget,
    };
    if (rig.resolver)
        resolver_set_fabric(rig.resolver, rig.fabric);
    else
        rig.resolver = resolver_new(rig.loop, rig.fabric, &settings);
    assert_non_null(rig.resolver);
    fabric_unref(rig.fabric);
    rig_draft();
}

int rig_set_up(void **state)
{
    (void)state;
    memset(&rig, 0, sizeof(rig));
    rig.loop = loop_new();
    rig_draft();
    dns_clear();
    dns_questions();
    return 0;
}

int rig_tear_down(void **state)
{
    (void)state;
    resolver_free(rig.resolver);
    dns_freeze(false);
    while (loop_step(rig.loop)) {
    }
    fabric_unref(rig.fabric);
    loop_free(rig.loop);
    return 0;
}

static bool rig_may_use(void *context, const char *array)
{
    (void)context;
    return !rig.forbidden || strcmp(array, rig.forbidden) != 0;
}

static bool rig_may_see(void *context, const char *array)
{
    return rig.may_read_forbidden || rig_may_use(context, array);
}

static void rig_on_trace(void *context, const char *source, const char *answer)
{
    struct finding *finding = context;
    text_append(finding->trace, sizeof(finding->trace), "%s: %s\n", source, answer);
}

static void rig_on_done(void *context, const struct lookup_result *result)
{
    struct finding *finding = context;
    assert_false(finding->done);
    finding->done = true;
    finding->found = result->device != NULL;
    finding->result = *result;
    if (result->device)
        finding->info = result->device->info;
    device_unref(result->device);
}

struct finding *begin_lookup(struct locator locator)
{
    struct finding *finding = scratch_alloc(sizeof(*finding));
    const struct lookup_request request = {
        .locator = &locator,
        .may_use = rig_may_use,
        .may_see = rig_may_see,
        .trace = rig_on_trace,
        .done = rig_on_done,
        .context = finding,
    };
    finding->lookup = resolver_lookup(rig.resolver, &request);
    assert_non_null(finding->lookup);
    assert_false(finding->done);
    return finding;
}

struct finding *await_lookup(struct finding *finding)
{
    assert_true(loop_run_until(rig.loop, &finding->done));
    return finding;
}

struct finding *look_up(struct locator locator)
{
    return await_lookup(begin_lookup(locator));
}

struct locator named(const char *text)
{
    struct locator locator;
    assert_int_equal(locator_parse(text, &locator, NULL), 0);
    locator.hint_is_meant = false; /* as in an alias */
    return locator;
}

struct locator unit_at(const char *hint, const char *target)
{
    return named(scratch_text("iscsi://%s/%s/1", hint, target));
}

struct locator through(uint16_t port, struct locator locator)
{
    locator.port = port;
    return locator;
}

struct finding *check_found(struct finding *finding, const char *path, int line)
{
    if (!finding->found || strcmp(finding->result.path, path) != 0)
        fail_msg("line %d: not found at %s: %s\n%s", line, path, finding->result.errmsg.text,
                 finding->trace);
    return finding;
}

struct finding *check_not_found(struct finding *finding, const char *reason, int line)
{
    if (finding->found || !strstr(finding->result.errmsg.text, reason))
        fail_msg("line %d: no failure with \"%s\": %s\n%s", line, reason,
                 finding->result.errmsg.text, finding->trace);
    return finding;
}

struct tgt *array_with_disk(struct tgt_options options, uint64_t blocks)
{
    struct tgt *tgt = tgt_start(&options);
    tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = blocks * 512 });
    return tgt;
}

uint64_t traffic_to(const struct tgt *tgt)
{
    return child_statistic(tgt->child, "io", "rchar");
}

void join_isns(struct tgt *tgt, const struct isnsd *isnsd)
{
    look_up(unit_at("", "iqn.2026-12.org.example:none"));
    tgt_use_isns(tgt, isnsd->port);
}

void redirect(struct tgt *tgt, const char *host, uint16_t port)
{
    const char *update = "--op update --mode target --tid 1 --name";
    tgt_admin(tgt, "%s RedirectAddress --value %s", update, host);
    tgt_admin(tgt, "%s RedirectPort --value %u", update, port);
    tgt_admin(tgt, "%s RedirectReason --value Temporary", update);
}
