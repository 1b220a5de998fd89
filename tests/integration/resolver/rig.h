/* A resolver in the test's own process. A test drafts a fabric with rig_port(), rig_array() and
 * rig_isns(), puts it to use with rig_apply(), and then looks disks up. */
#pragma once

#include "aliases/resolver.h"
#include "tests/integration/resolver/fake_dns.h"
#include "tests/integration/resolver/trap.h"

#include <stdlib.h>
#include <string.h>

struct rig {
    struct loop *loop;
    struct fabric *fabric; /* the one being drafted */
    struct resolver *resolver;
    const char *sysfs;
    const char *forbidden; /* an array that the caller may not use */
    bool may_read_forbidden;
    struct remembered_name saved;
    unsigned saves, forgets;
};

extern struct rig rig;

#define PORT_2_NAME "iqn.2026-12.org.example:copier-2"
#define PORT_3_NAME "iqn.2026-12.org.example:copier-3"

/* Adds an initiator port. Every draft starts with port 2. */
void rig_port(uint16_t id, const char *name, uint64_t wwpn);

/* @locations: portals, networks and WWPNs (with 0x), separated by spaces. */
struct array *rig_array(const char *name, const char *locations);

void rig_isns(const char *server);

/* Puts the draft to use, as a start or as a reload, and begins a new one. */
void rig_apply(void);

int rig_set_up(void **state);
int rig_tear_down(void **state);

#define RIG_TEST(name) cmocka_unit_test_setup_teardown(name, rig_set_up, rig_tear_down)

struct finding {
    struct lookup *lookup;
    bool done, found;
    struct lookup_result result;
    struct device_info info;
    char trace[8192]; /* lines of "source: answer" */
};

/* A finding lasts as long as the program. look_up() is these two in a row. */
struct finding *begin_lookup(struct locator locator);
struct finding *await_lookup(struct finding *finding);
struct finding *look_up(struct locator locator);
/* Parses a URL or a designator. */
struct locator named(const char *text);

/* LUN 1 of a target. @hint may be empty. */
struct locator unit_at(const char *hint, const char *target);

/* The same locator, restricted to one initiator port. */
struct locator through(uint16_t port, struct locator locator);

#define assert_found(finding, at) check_found(finding, at, __LINE__)
#define assert_not_found(finding, reason) check_not_found(finding, reason, __LINE__)

struct finding *check_found(struct finding *finding, const char *path, int line);
struct finding *check_not_found(struct finding *finding, const char *reason, int line);

/* With one small disk, of @blocks blocks, so that tests can tell arrays apart. */
struct tgt *array_with_disk(struct tgt_options options, uint64_t blocks);

/* Rises with each byte that the array receives. */
uint64_t traffic_to(const struct tgt *tgt);

/* Makes the resolver register first, since tgtd can hang on the news of a new initiator. */
void join_isns(struct tgt *tgt, const struct isnsd *isnsd);

/* Makes the array answer each login with a temporary redirection. */
void redirect(struct tgt *tgt, const char *host, uint16_t port);
