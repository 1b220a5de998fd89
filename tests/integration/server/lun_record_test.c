/* A LUN's record follows its disk rather than the spelling of its line, and so do writes. */
#include "tests/integration/server/rig.h"
#include "tests/lib/proxy/proxy.h"
#include "transports/support/text.h"

#include <sqlite3.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum {
    FILE_SEED = 1,
    REMOTE_SEED,
    OTHER_SEED
};

static const char *two_luns;

static int prepare(void **state)
{
    (void)state;
    two_luns = create_two_luns(FILE_SEED, REMOTE_SEED);
    xcopyd = xcopyd_start("%s", two_luns);
    host = host_login(xcopyd, HOST_NAME("a"));
    return 0;
}

static int stop(void **state)
{
    stop_daemon(state);
    tgt_kill(array);
    return 0;
}

static void shut_down(void)
{
    initiator_close(host);
    xcopyd_stop(xcopyd);
}

static void start_with(const char *configuration)
{
    xcopyd_configure(xcopyd, "%s", configuration);
    xcopyd_restart(xcopyd);
    host = host_login(xcopyd, HOST_NAME("a"));
}

static const char *naa_of(uint16_t lun)
{
    char *text = scratch_alloc(33);

    text_hex(text, 33, host_vpd_page(host, lun, 0x83) + 8, 16);
    return text;
}

static struct initiator_result write_as(struct initiator *writer, uint16_t lun)
{
    return RUN(writer, lun, WRITE_16(1, 1), OUT(new_pattern(BLOCK, OTHER_SEED), BLOCK));
}

static void respelling_a_line_changes_nothing_for_hosts(void **state)
{
    (void)state;
    const char *link = scratch_path("link"), *naas[] = { naa_of(1), naa_of(2) };
    const char *respelt = scratch_text("[array a]\nportal = %s\n[lun 1]\ndevice = %s\n[lun 2]\n"
                                       "device = naa.600000000000000000000000%04x0001\n",
                                       array->portal, link, array->port);

    assert_int_equal(symlink(file, link), 0);
    other = host_login(xcopyd, HOST_NAME("b"));
    host_reserve(host, 1, WRITE_EXCLUSIVE);
    host_reserve(host, 2, WRITE_EXCLUSIVE);
    xcopyd_reload(xcopyd, "%s", respelt);
    for (uint16_t lun = 1; lun <= 2; lun++) {
        assert_scsi_good(write_as(host, lun));
        assert_scsi_status(write_as(other, lun), RESERVATION_CONFLICT);
        assert_string_equal(naa_of(lun), naas[lun - 1]);
    }

    xcopyd_reload(xcopyd, "[lun 1]\ndevice = %s\nnaa = %s\n", file, naas[0]);
    WAIT_UNTIL(write_as(other, 1).status == RESERVATION_CONFLICT);
}

static void a_file_that_is_renamed_keeps_its_designator_and_a_copy_gets_its_own(void **state)
{
    (void)state;
    const char *naa = naa_of(1), *renamed = scratch_path("renamed"), *copy = scratch_path("copy");

    shut_down();
    child_run_ok(ARGV("cp", file, copy));
    assert_int_equal(rename(file, renamed), 0);
    start_with(scratch_text("[lun 1]\ndevice = %s\n[lun 5]\ndevice = %s\n", copy, renamed));
    assert_string_not_equal(naa_of(1), naa);
    assert_string_equal(naa_of(5), naa);
}

static void a_restored_file_is_served_and_reported_once(void **state)
{
    (void)state;
    const char *naa = naa_of(1);

    shut_down();
    assert_int_equal(rename(new_image(MIB, FILE_SEED), file), 0);
    start_with(two_luns);
    assert_contains(xcopyd_log(xcopyd), "is not the file that it was");
    assert_scsi_good(write_as(host, 1));
    assert_string_equal(naa_of(1), naa);
    shut_down();
    start_with(two_luns);
    assert_lacks(xcopyd_log(xcopyd), "is not the file that it was");
}

static void exchange(const char *a, const char *b)
{
    const char *aside = scratch_path("aside");

    assert_true(rename(a, aside) == 0 && rename(b, a) == 0 && rename(aside, b) == 0);
}

static void files_that_changed_places_are_not_served(void **state)
{
    (void)state;
    const char *second = new_image(MIB, OTHER_SEED);
    const char *both = scratch_text("[lun 1]\ndevice = %s\n[lun 3]\ndevice = %s\n", file, second);

    shut_down();
    start_with(both);
    shut_down();
    exchange(file, second);
    start_with(both);
    assert_contains(xcopyd_log(xcopyd), "is now the file that LUN 3 exported");
    assert_scsi_sense(write_as(host, 1), 2, 0x0403);
    assert_scsi_sense(write_as(host, 3), 2, 0x0403);
    exchange(file, second);
    WAIT_UNTIL(write_as(host, 1).status == 0);
    assert_image_copied(file, BLOCK, BLOCK, OTHER_SEED, 0, FILE_SEED);
}

/* The array offers the disk under a second target name, and only the LUN's path has the proxy. */
static void a_write_by_another_name_goes_through_the_lun(void **state)
{
    (void)state;
    const char *second = "iqn.2026-12.org.example:second";
    struct proxy *proxy = proxy_start(array->portal, 0);

    tgt_admin(array, "--op new --mode target --tid 2 --targetname %s", second);
    tgt_admin(array, "--op new --mode logicalunit --tid 2 --lun 1 -b %s", remote.path);
    tgt_admin(array,
              "--op update --mode logicalunit --tid 2 --lun 1 --params scsi_id=%04x0001,"
              "scsi_sn=%04x0001",
              array->port, array->port);
    tgt_admin(array, "--op bind --mode target --tid 2 --initiator-address ALL");
    shut_down();
    start_with(scratch_text("[array a]\nportal = %s, %s\n[lun 1]\ndevice = %s\n"
                            "[lun 2]\ndevice = iscsi://%s/%s/1\n",
                            proxy_portal(proxy), array->portal, file, proxy_portal(proxy),
                            array->name));

    host_set_alias(host, 1, 7, second, array->port);
    assert_scsi_good(host_copy(host, 1, host_cscd(host, 1, 512), cscd_disk(7, 1, 512), 1024, 0, 0));
    assert_image_copied(remote.path, 0, MIB / 2, FILE_SEED, 0, REMOTE_SEED);
    assert_in_range(proxy_counts(proxy).bytes_to_server, MIB / 2, MIB);

    XCOPYCTL_OK(xcopyd, "copy", "lun:1", scratch_text("iscsi://%s/%s/1", array->portal, second));
    assert_image_pattern(remote.path, 0, MIB, FILE_SEED, 0);
    assert_in_range(proxy_counts(proxy).bytes_to_server, 3 * MIB / 2, 2 * MIB);
    proxy_stop(proxy);
}

/* The array in the dump has the name and the designators of any stock tgt. */
static void a_released_database_keeps_designators_reservations_and_disks(void **state)
{
    (void)state;
    const char *name = "iqn.2026-12.org.example:alpha";
    struct tgt *alpha = tgt_start(&(struct tgt_options){ .name = name, .same_ids = true });
    const char *dump = child_run_ok(
        ARGV("sed",
             scratch_text("s|/srv/xcopyd/file.img|%s|; s|192.0.2.20:3260|%s|", file, alpha->portal),
             scratch_text("%s/tests/unit/state/format-1.sql", getenv("XCOPYD_SOURCE"))));
    struct tgt_lun first = tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = MIB });
    struct tgt_lun second = tgt_add_disk(alpha, (struct tgt_disk){ .size_bytes = MIB });
    sqlite3 *db;

    tgt_admin(alpha, "--op update --mode logicalunit --tid 1 --lun 2 --params scsi_id=5a5a");
    shut_down();
    assert_int_equal(unlink(xcopyd->state_path), 0);
    assert_int_equal(sqlite3_open(xcopyd->state_path, &db), SQLITE_OK);
    assert_int_equal(sqlite3_exec(db, dump, NULL, NULL, NULL), SQLITE_OK);
    sqlite3_close(db);
    start_with(scratch_text("[lun 1]\ndevice = %s\n[lun 3]\ndevice = %s\n[lun 4]\ndevice = %s\n",
                            file, first.url, second.url));

    assert_string_equal(naa_of(1), "6027863046b37afd3c546031323ef136");
    assert_string_equal(naa_of(3), "60278630e82738fea2ec201ca07d183d");
    assert_true(host_is_ready(host, 1));
    assert_scsi_status(write_as(host, 1), RESERVATION_CONFLICT);
    assert_scsi_good(write_as(host, 3));
    assert_scsi_sense(write_as(host, 4), 2, 0x0403);
    assert_lacks(xcopyd_log(xcopyd), "is not the file that it was");
    assert_contains(XCOPYCTL_OK(xcopyd, "jobs"), "paused");
    tgt_kill(alpha);
}

#define WITH_DAEMON(test) cmocka_unit_test_setup_teardown(test, prepare, stop)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_DAEMON(respelling_a_line_changes_nothing_for_hosts),
        WITH_DAEMON(a_file_that_is_renamed_keeps_its_designator_and_a_copy_gets_its_own),
        WITH_DAEMON(a_restored_file_is_served_and_reported_once),
        WITH_DAEMON(files_that_changed_places_are_not_served),
        WITH_DAEMON(a_write_by_another_name_goes_through_the_lun),
        WITH_DAEMON(a_released_database_keeps_designators_reservations_and_disks),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
