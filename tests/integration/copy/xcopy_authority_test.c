/* A copy has the rights of its caller, by whatever route it names a device. */
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#define ADMIN "iqn.2026-12.org.example:admin"
#define TENANT "iqn.2026-12.org.example:tenant"
#define READER "iqn.2026-12.org.example:reader"
#define UNREACHABLE(result) assert_scsi_sense(result, 0x0a, 0x0d02)

enum {
    ALPHA = 1,
    BETA,
    OURSELVES
};
enum {
    SECRET = 1,
    PREFILL
};

/* LUNs 1 and 2 export the first two disks of alpha. */
static struct tgt_lun exported, tenants, plain, on_beta;
static struct tgt *alpha, *beta;
static struct proxy *to_alpha, *to_beta;
static struct xcopyd *xcopyd;
static struct initiator *admin, *tenant, *reader;

static const char *configuration(const char *admin_arrays, const char *second_disk)
{
    return scratch_text(
        "[array alpha]\nportal = %s\n[array beta]\nportal = %s\n"
        "[lun 1]\ndevice = iscsi://%s/%s/1\n[lun 2]\ndevice = iscsi://%s/%s/%s\n"
        "[host admin]\ninitiator = " ADMIN "\nluns = 1, 2\narrays = %s\n"
        "[host tenant]\ninitiator = " TENANT "\nluns = 2\n"
        "[host reader]\ninitiator = " READER "\nluns = 2:ro\narrays = alpha, beta:ro\n",
        proxy_portal(to_alpha), proxy_portal(to_beta), proxy_portal(to_alpha), alpha->name,
        proxy_portal(to_alpha), alpha->name, second_disk, admin_arrays);
}

static struct initiator *log_in(const char *name)
{
    struct initiator *host = host_login(xcopyd, name);
    host_set_alias(host, 0, ALPHA, alpha->name, proxy_port(to_alpha));
    host_set_alias(host, 0, BETA, beta->name, proxy_port(to_beta));
    host_set_alias(host, 0, OURSELVES, xcopyd->name, xcopyd->port);
    return host;
}

static int start_all(void **state)
{
    (void)state;
    alpha = tgt_start(NULL);
    beta = tgt_start(NULL);
    exported = tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = 16 * MIB, .seed = SECRET });
    tenants = tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = 16 * MIB, .seed = PREFILL });
    plain = tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = 16 * MIB, .seed = PREFILL });
    on_beta = tgt_add_disk(beta, (struct tgt_disk){ .size_bytes = 16 * MIB, .seed = SECRET });
    to_alpha = proxy_start(alpha->portal, 0);
    to_beta = proxy_start(beta->portal, 0);
    xcopyd = xcopyd_start("%s", configuration("alpha, beta", "2"));
    admin = log_in(ADMIN);
    tenant = log_in(TENANT);
    reader = log_in(READER);
    return 0;
}

static int stop_all(void **state)
{
    (void)state;
    initiator_logout(admin);
    initiator_logout(tenant);
    initiator_logout(reader);
    xcopyd_stop(xcopyd);
    proxy_stop(to_alpha);
    proxy_stop(to_beta);
    return 0;
}

static int prefill(void **state)
{
    (void)state;
    pattern_write(tenants.path, 0, 16 * MIB, PREFILL);
    pattern_write(plain.path, 0, 16 * MIB, PREFILL);
    return 0;
}

#define ROUTES 5

/* Our designator, our target name, an alias, the array's designator, and its address. */
static struct view route_to(uint16_t lun, int route)
{
    if (route == 0)
        return host_cscd(admin, lun, 0);
    if (route <= 2)
        return cscd_disk(route == 1 ? OURSELVES : ALPHA, lun, 0);
    if (route == 4)
        return hex("e5 00 0000 %04x 00*6 7f000001 00*6 %04x 0000 0006 00000000", lun,
                   proxy_port(to_alpha));
    struct initiator *direct = host_connect(alpha->port, alpha->name, NULL);
    initiator_clear_attentions(direct, lun);
    struct view descriptor = host_cscd(direct, lun, 0);
    initiator_logout(direct);
    return descriptor;
}

static void a_refusal_connects_to_nothing(void **state)
{
    (void)state;
    struct view beta_disk = cscd_disk(BETA, 1, 0);
    UNREACHABLE(host_copy(tenant, 0, beta_disk, route_to(2, 0), 8, 0, 0));
    UNREACHABLE(host_copy(reader, 0, cscd_disk(ALPHA, 3, 0), beta_disk, 8, 0, 0));
    /* It may read beta, but its other device is refused first. */
    UNREACHABLE(host_copy(reader, 0, beta_disk, route_to(2, 2), 8, 0, 0));
    assert_int_equal(proxy_counts(to_beta).connections, 0);
    assert_contains(xcopyd_log(xcopyd), "the host has no right to write to it");

    assert_scsi_good(host_copy(reader, 0, beta_disk, cscd_disk(ALPHA, 3, 0), 8, 0, 0));
    assert_image_copied(plain.path, 0, 4096, SECRET, 0, PREFILL);
    assert_image_pattern(on_beta.path, 0, MIB, SECRET, 0);
}

static void the_right_to_an_array_does_not_reach_its_exported_disks(void **state)
{
    (void)state;
    struct view own = cscd_disk(ALPHA, 3, 0);
    for (int route = 0; route < ROUTES; route++) {
        UNREACHABLE(host_copy(reader, 0, route_to(1, route), own, 8, 0, 0));
        UNREACHABLE(host_copy(reader, 0, own, route_to(2, route), 8, 8, 0));
        assert_scsi_good(host_copy(reader, 0, route_to(2, route), own, 8, 0, 0));
    }
    assert_image_pattern(plain.path, 0, MIB, PREFILL, 0);
    assert_image_pattern(tenants.path, 0, MIB, PREFILL, 0);
}

static void the_right_to_a_lun_reaches_its_disk_and_no_other(void **state)
{
    (void)state;
    struct view own = route_to(2, 0);
    for (int route = 0; route < ROUTES - 1; route++) {
        UNREACHABLE(host_copy(tenant, 0, route_to(1, route), own, 8, 0, 0));
        assert_scsi_good(
            host_copy(tenant, 0, own, route_to(2, route), 8, 64, 8U * (unsigned)route));
        assert_image_pattern(tenants.path, 4096U * (unsigned)route, 4096, PREFILL, 64 * 512);
    }
    for (int route = 2; route < ROUTES; route++)
        UNREACHABLE(host_copy(tenant, 0, own, route_to(3, route), 8, 8, 0));
    assert_image_pattern(plain.path, 0, MIB, PREFILL, 0);
}

static void a_reservation_binds_a_copy_as_it_would_the_caller(void **state)
{
    (void)state;
    initiator_clear_attentions(tenant, 2);
    assert_scsi_good(host_out(tenant, 2, hex("5f 00 00 0000 00000018 00"), hex("00*8 11*8 00*8")));
    assert_scsi_good(host_out(tenant, 2, hex("5f 01 01 0000 00000018 00"), hex("11*8 00*16")));
    for (int route = 0; route < ROUTES; route++) {
        struct initiator_result result =
            host_copy(admin, 0, route_to(1, 0), route_to(2, route), 8, 0, 0);
        assert_hex(result.sense, result.sense_len,
                   "70 00 0a 00000000 0b 00 12 0000 0d01 00 800030 18");
        assert_scsi_good(host_copy(admin, 0, route_to(2, route), cscd_disk(ALPHA, 3, 0), 8, 0, 0));
    }
    assert_scsi_status(host_change_aliases(admin, 2, alias_entry(1, "iqn.a", 1)), 0x18);
    assert_image_pattern(tenants.path, 0, MIB, PREFILL, 0);
    assert_scsi_good(host_copy(tenant, 0, route_to(2, 0), route_to(2, 2), 8, 8, 0));
    assert_scsi_good(host_out(tenant, 2, hex("5f 03 00 0000 00000018 00"), hex("11*8 00*16")));
}

static void a_copy_cannot_reserve_the_disk_behind_a_lun(void **state)
{
    (void)state;
    struct copy_list list = { .cscds = route_to(2, 2),
                              .segments = hex("14 00 0018 0000 0000 00*8 11*8 00*4") };
    assert_scsi_sense(host_run_list(admin, 0, &list), 0x0a, 0x260c);
    list.cscds = cscd_disk(BETA, 1, 0);
    UNREACHABLE(host_run_list(reader, 0, &list));
}

/* Starts a copy from beta that stands still until beta's link is thawed. */
static uint32_t start_stalled_copy(struct view destination)
{
    assert_scsi_good(host_copy(admin, 0, cscd_disk(BETA, 1, 0), destination, 0, 0, 0));
    proxy_freeze(to_beta, true);
    struct copy_list list = one_segment(cscd_disk(BETA, 1, 0), destination, 32768, 0, 0);
    initiator_clear_attentions(admin, 0);
    uint32_t tag = host_send_list(admin, 0, &list);
    initiator_ping(admin);
    return tag;
}

static void withdrawn_rights_stop_a_running_copy(void **state)
{
    (void)state;
    uint32_t tag = start_stalled_copy(cscd_disk(ALPHA, 3, 0));
    xcopyd_reload(xcopyd, "%s", configuration("alpha:ro, beta", "2"));
    proxy_freeze(to_beta, false);
    UNREACHABLE(initiator_collect(admin, tag));
    assert_image_pattern(plain.path, 0, 16 * MIB, PREFILL, 0);
    xcopyd_reload(xcopyd, "%s", configuration("alpha, beta", "2"));
}

static void a_running_copy_never_switches_disks(void **state)
{
    (void)state;
    uint32_t tag = start_stalled_copy(route_to(2, 0));
    xcopyd_reload(xcopyd, "%s", configuration("alpha, beta", "3"));
    proxy_freeze(to_beta, false);
    UNREACHABLE(initiator_collect(admin, tag));
    assert_image_pattern(plain.path, 0, 16 * MIB, PREFILL, 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_refusal_connects_to_nothing, prefill, NULL),
        cmocka_unit_test_setup_teardown(the_right_to_an_array_does_not_reach_its_exported_disks,
                                        prefill, NULL),
        cmocka_unit_test_setup_teardown(the_right_to_a_lun_reaches_its_disk_and_no_other, prefill,
                                        NULL),
        cmocka_unit_test_setup_teardown(a_reservation_binds_a_copy_as_it_would_the_caller, prefill,
                                        NULL),
        cmocka_unit_test_setup_teardown(a_copy_cannot_reserve_the_disk_behind_a_lun, prefill, NULL),
        cmocka_unit_test_setup_teardown(withdrawn_rights_stop_a_running_copy, prefill, NULL),
        cmocka_unit_test_setup_teardown(a_running_copy_never_switches_disks, prefill, NULL),
    };
    return cmocka_run_group_tests(tests, start_all, stop_all);
}
