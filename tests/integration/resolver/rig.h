/* A resolver in the test's own process, with a DNS that never leaves it. For one file a program. */
#pragma once

#include "aliases/resolver.h"
#include "tests/integration/resolver/trap.h"

#include <netdb.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define RIG_ROOM 8

static struct {
    pthread_mutex_t lock;
    pthread_cond_t thawed;
    struct {
        const char *name;
        struct netaddr address;
    } records[RIG_ROOM];
    size_t record_count;
    bool frozen; /* names that begin with "slow" get no answer meanwhile */
    unsigned questions;
} dns = { .lock = PTHREAD_MUTEX_INITIALIZER, .thawed = PTHREAD_COND_INITIALIZER };

struct dns_reply {
    struct addrinfo info;
    struct sockaddr_storage address;
};

static inline void dns_reply(struct netaddr address, const char *service, struct addrinfo **list)
{
    struct dns_reply *reply = calloc(1, sizeof(*reply));
    address.port = service ? (uint16_t)strtoul(service, NULL, 10) : 0;
    reply->info.ai_addrlen = netaddr_to_sockaddr(&address, &reply->address);
    reply->info.ai_addr = (struct sockaddr *)&reply->address;
    reply->info.ai_family = address.family;
    reply->info.ai_socktype = SOCK_STREAM;
    reply->info.ai_next = *list;
    *list = &reply->info;
}

/* These two take the place of the C library's, for the code under test and the fixtures. */
/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
int getaddrinfo(const char *name, const char *service, const struct addrinfo *hints,
                struct addrinfo **found)
{
    (void)hints;
    struct endpoint numeric;
    *found = NULL;
    if (endpoint_parse(name, 1, &numeric) == 0 && numeric.host[0] == '\0') {
        dns_reply(numeric.address, service, found);
        return 0;
    }
    pthread_mutex_lock(&dns.lock);
    dns.questions++;
    while (dns.frozen && strncmp(name, "slow", 4) == 0)
        pthread_cond_wait(&dns.thawed, &dns.lock);
    for (size_t i = dns.record_count; i-- > 0;)
        if (strcmp(dns.records[i].name, name) == 0)
            dns_reply(dns.records[i].address, service, found);
    pthread_mutex_unlock(&dns.lock);
    return *found ? 0 : EAI_NONAME;
}

void freeaddrinfo(struct addrinfo *found)
{
    for (struct addrinfo *next; found; found = next) {
        next = found->ai_next;
        free(found);
    }
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

static inline void dns_add(const char *name, const char *host)
{
    struct netaddr address = address_of(scratch_text("%s:1", host));
    pthread_mutex_lock(&dns.lock);
    dns.records[dns.record_count].name = name;
    dns.records[dns.record_count++].address = address;
    pthread_mutex_unlock(&dns.lock);
}

static inline void dns_clear(void)
{
    pthread_mutex_lock(&dns.lock);
    dns.record_count = 0;
    pthread_mutex_unlock(&dns.lock);
}

static inline void dns_freeze(bool frozen)
{
    pthread_mutex_lock(&dns.lock);
    dns.frozen = frozen;
    pthread_cond_broadcast(&dns.thawed);
    pthread_mutex_unlock(&dns.lock);
}

/* Since the last call. */
static inline unsigned dns_questions(void)
{
    pthread_mutex_lock(&dns.lock);
    unsigned questions = dns.questions;
    dns.questions = 0;
    pthread_mutex_unlock(&dns.lock);
    return questions;
}

static struct {
    struct loop *loop;
    struct fabric *fabric; /* the one being drafted */
    struct resolver *resolver;
    const char *sysfs;
    const char *forbidden; /* an array that the caller may not use */
    bool may_read_forbidden;
    struct remembered_name saved;
    unsigned saves, forgets;
} rig;

#define PORT_2_NAME "iqn.2026-12.org.example:copier-2"
#define PORT_3_NAME "iqn.2026-12.org.example:copier-3"

static inline void rig_port(uint16_t id, const char *name, uint64_t wwpn)
{
    struct initiator_port *port = &rig.fabric->ports[rig.fabric->port_count++];
    *port = (struct initiator_port){ .id = id, .wwpn = wwpn };
    text_copy(port->name, sizeof(port->name), name);
}

/* With port 2, and a device timeout that no test can sit out. */
static inline void rig_draft(void)
{
    rig.fabric = fabric_new();
    rig.fabric->ports = calloc(RIG_ROOM, sizeof(struct initiator_port));
    rig.fabric->arrays = calloc(RIG_ROOM, sizeof(struct array));
    rig.fabric->device_timeout_ms = 600000;
    rig_port(2, PORT_2_NAME, 0);
}

/* @locations: portals, networks and WWPNs (with 0x), separated by spaces. */
static inline struct array *rig_array(const char *name, const char *locations)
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

static inline void rig_isns(const char *server)
{
    rig.fabric->has_isns = true;
    assert_int_equal(endpoint_parse(server, 0, &rig.fabric->isns), 0);
}

static inline void rig_on_remember(void *context, const struct remembered_name *name)
{
    (void)context;
    rig.saved = *name;
    rig.saves++;
}

static inline void rig_on_forget(void *context, const char *name)
{
    (void)context;
    (void)name;
    rig.forgets++;
}

/* Puts the draft to use, as a start or as a reload, and begins a new one. */
static inline void rig_apply(void)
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

static inline int rig_set_up(void **state)
{
    (void)state;
    memset(&rig, 0, sizeof(rig));
    rig.loop = loop_new();
    rig_draft();
    dns_clear();
    dns_questions();
    return 0;
}

static inline int rig_tear_down(void **state)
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

#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, rig_set_up, rig_tear_down)

struct finding {
    struct lookup *lookup;
    bool done, found;
    struct lookup_result result;
    struct device_info info;
    char trace[8192]; /* lines of "source: answer" */
};

static inline bool rig_may_use(void *context, const char *array)
{
    (void)context;
    return !rig.forbidden || strcmp(array, rig.forbidden) != 0;
}

static inline bool rig_may_see(void *context, const char *array)
{
    return rig.may_read_forbidden || rig_may_use(context, array);
}

static inline void rig_on_trace(void *context, const char *source, const char *answer)
{
    struct finding *finding = context;
    text_append(finding->trace, sizeof(finding->trace), "%s: %s\n", source, answer);
}

static inline void rig_on_done(void *context, const struct lookup_result *result)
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

static inline struct finding *begin_lookup(struct locator locator)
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

static inline struct finding *await_lookup(struct finding *finding)
{
    assert_true(loop_run_until(rig.loop, &finding->done));
    return finding;
}

static inline struct finding *look_up(struct locator locator)
{
    return await_lookup(begin_lookup(locator));
}

static inline struct locator named(const char *text)
{
    struct locator locator;
    assert_int_equal(locator_parse(text, &locator, NULL), 0);
    return locator;
}

/* LUN 1 of a target. @hint may be empty. */
static inline struct locator unit_at(const char *hint, const char *target)
{
    return named(scratch_text("iscsi://%s/%s/1", hint, target));
}

static inline struct locator through(uint16_t port, struct locator locator)
{
    locator.port = port;
    return locator;
}

#define assert_found(finding, at) check_found(finding, at, __LINE__)
#define assert_not_found(finding, reason) check_not_found(finding, reason, __LINE__)

static inline struct finding *check_found(struct finding *finding, const char *path, int line)
{
    if (!finding->found || strcmp(finding->result.path, path) != 0)
        fail_msg("line %d: not found at %s: %s\n%s", line, path, finding->result.errmsg.text,
                 finding->trace);
    return finding;
}

static inline struct finding *check_not_found(struct finding *finding, const char *reason, int line)
{
    if (finding->found || !strstr(finding->result.errmsg.text, reason))
        fail_msg("line %d: no failure with \"%s\": %s\n%s", line, reason,
                 finding->result.errmsg.text, finding->trace);
    return finding;
}

/* With one small disk, of @blocks blocks, so that tests can tell arrays apart. */
static inline struct tgt *array_with_disk(struct tgt_options options, uint64_t blocks)
{
    struct tgt *tgt = tgt_start(&options);
    tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = blocks * 512 });
    return tgt;
}

/* Rises with each byte that the array receives. */
static inline uint64_t traffic_to(const struct tgt *tgt)
{
    return child_statistic(tgt->child, "io", "rchar");
}

/* Makes the resolver register first, since tgtd can hang on the news of a new initiator. */
static inline void join_isns(struct tgt *tgt, const struct isnsd *isnsd)
{
    look_up(unit_at("", "iqn.2026-12.org.example:none"));
    tgt_use_isns(tgt, isnsd->port);
}

static inline void redirect(struct tgt *tgt, const char *host, uint16_t port)
{
    const char *update = "--op update --mode target --tid 1 --name";
    tgt_admin(tgt, "%s RedirectAddress --value %s", update, host);
    tgt_admin(tgt, "%s RedirectPort --value %u", update, port);
    tgt_admin(tgt, "%s RedirectReason --value Temporary", update);
}
