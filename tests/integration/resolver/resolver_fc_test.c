/* Choosing Fibre Channel paths, in a sysfs made of plain files. Its SG devices do not exist, so the
 * trace shows the choice, and fibre_channel_test.sh does the I/O. */
#include "tests/integration/resolver/rig.h"

#define HBA_1 UINT64_C(0x2000000000000001)
#define HBA_2 UINT64_C(0x2000000000000002)
#define SAN UINT64_C(0x500000000000000a)
#define RIVAL UINT64_C(0x500000000000000b)
#define GONE UINT64_C(0x500000000000000c)
#define UNLISTED UINT64_C(0x500000000000000d)

static void make_folder(const char *folder)
{
    child_run_ok(ARGV("mkdir", "-p", folder));
}

static void add_hba(unsigned host, uint64_t wwpn)
{
    const char *folder = scratch_path("sys/class/fc_host/host%u", host);
    make_folder(folder);
    write_text_file(scratch_text("%s/port_name", folder), scratch_text("0x%lx\n", wwpn));
}

static const char *add_port(const char *name, uint64_t wwpn, unsigned id, const char *state)
{
    const char *folder = scratch_path("sys/class/fc_remote_ports/rport-%s", name);
    make_folder(folder);
    write_text_file(scratch_text("%s/port_name", folder), scratch_text("0x%lx\n", wwpn));
    write_text_file(scratch_text("%s/port_id", folder), scratch_text("0x%06x\n", id));
    write_text_file(scratch_text("%s/port_state", folder), scratch_text("%s\n", state));
    return folder;
}

static void add_unit(const char *port, const char *target, unsigned lun, unsigned sg)
{
    make_folder(
        scratch_text("%s/device/target%s/%s:%u/scsi_generic/sg%u", port, target, target, lun, sg));
}

/* SAN is on the fabrics of both HBAs. On the second, RIVAL has the ID that SAN has on the first. */
static int make_sysfs(void **state)
{
    (void)state;
    add_hba(1, HBA_1);
    add_hba(12, HBA_2);
    const char *port = add_port("1:0-0", SAN, 0x010100, "Online");
    add_unit(port, "1:0:0", 1, 9900011);
    add_unit(port, "1:0:0", 0x412c, 9900300);
    add_unit(add_port("12:0-3", SAN, 0x020200, "Online"), "12:0:2", 1, 9900021);
    add_unit(add_port("12:0-4", RIVAL, 0x010100, "Online"), "12:0:3", 1, 9900031);
    add_unit(add_port("1:0-1", GONE, 0x010300, "Blocked"), "1:0:1", 1, 9900041);
    add_unit(add_port("1:0-2", UNLISTED, 0x010400, "Online"), "1:0:2", 1, 9900051);
    return 0;
}

static void use_fabric(void)
{
    rig.sysfs = scratch_path("sys");
    rig_port(5, "", HBA_1);
    rig_port(6, "", HBA_2);
    rig_array("san", "0x500000000000000a 0x500000000000000c");
    rig_array("rival", "0x500000000000000b");
    rig_apply();
}

static struct locator fc(uint64_t wwpn, uint32_t id, uint16_t lun)
{
    return (struct locator){ .kind = LOCATE_FC,
                             .wwpn = wwpn,
                             .has_n_port_id = id != 0,
                             .n_port_id = id,
                             .lun = lun_from_number(lun) };
}

static const char *paths_for(struct locator locator)
{
    char *paths = scratch_alloc(256);
    const char *const mark = "the LUN is ";
    for (const char *at = look_up(locator)->trace; (at = strstr(at, mark)); at++)
        text_append(paths, 256, "%.*s; ", (int)strcspn(at + strlen(mark), "\n"), at + strlen(mark));
    return paths;
}

static void a_wwpn_is_reached_through_every_hba_unless_one_is_named(void **state)
{
    (void)state;
    use_fabric();
    const char *paths = paths_for(fc(SAN, 0, 1));
    assert_contains(paths, "/dev/sg9900011 through port 5; ");
    assert_contains(paths, "/dev/sg9900021 through port 6; ");
    assert_string_equal(paths_for(through(6, fc(SAN, 0, 1))), "/dev/sg9900021 through port 6; ");
    assert_string_equal(paths_for(fc(SAN, 0, 300)), "/dev/sg9900300 through port 5; ");
    assert_not_found(look_up(through(5, fc(RIVAL, 0, 1))), "is not the [port] to use");
    assert_not_found(look_up(through(2, fc(SAN, 0, 1))), "port 2 is not a Fibre Channel port");
}

static void an_id_must_belong_to_the_wwpn(void **state)
{
    (void)state;
    use_fabric();
    assert_string_equal(paths_for(fc(SAN, 0x010100, 1)), "/dev/sg9900011 through port 5; ");
    assert_string_equal(paths_for(fc(SAN, 0x020200, 1)), "/dev/sg9900021 through port 6; ");
    assert_string_equal(paths_for(through(6, fc(SAN, 0x010100, 1))), "");
    assert_not_found(look_up(fc(RIVAL, 0x020200, 1)), "with N_Port ID 0x010100");
}

static void an_id_alone_must_be_one_port_s(void **state)
{
    (void)state;
    use_fabric();
    assert_string_equal(paths_for(fc(0, 0x020200, 1)), "/dev/sg9900021 through port 6; ");
    assert_true(assert_not_found(look_up(fc(0, 0x010100, 1)), "both")->result.error == -ENOTUNIQ);
    assert_string_equal(paths_for(through(6, fc(0, 0x010100, 1))),
                        "/dev/sg9900031 through port 6; ");
}

static void what_is_absent_unlisted_or_forbidden_is_not_opened(void **state)
{
    (void)state;
    use_fabric();
    assert_not_found(look_up(fc(SAN, 0, 2)), "no SG device for this LUN");
    assert_not_found(look_up(fc(GONE, 0, 1)), "no HBA sees this port online");
    assert_not_found(look_up(fc(UNLISTED, 0, 1)), "no [array] lists");
    assert_not_found(look_up(fc(0, 0x010400, 1)), "no [array] lists");
    rig.forbidden = "san";
    assert_not_found(look_up(fc(SAN, 0, 1)), "may not use");
    assert_not_found(look_up(fc(0, 0x020200, 1)), "may not use");

    rig_array("rival", "0x500000000000000b");
    rig_apply();
    assert_not_found(look_up(fc(RIVAL, 0, 1)), "no Fibre Channel [port]");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_wwpn_is_reached_through_every_hba_unless_one_is_named),
        RIG_TEST(an_id_must_belong_to_the_wwpn),
        RIG_TEST(an_id_alone_must_be_one_port_s),
        RIG_TEST(what_is_absent_unlisted_or_forbidden_is_not_opened),
    };
    return cmocka_run_group_tests(tests, make_sysfs, NULL);
}
