/* What the database keeps steady across restarts and changes of configuration. */
#include "aliases/resolver.h"
#include "daemon/state/copies/copies.h"
#include "tests/unit/state/opening.h"

#include <stdlib.h>
#include <time.h>

/* After a restart with this configuration. */
static const char *naa_of(struct rig *rig, size_t index, const char *text)
{
    char *hex = scratch_alloc(33);

    reopen(rig);

    struct config *config = identify(rig, text);

    text_hex(hex, 33, rig->records[index].naa, NAA6_LEN);
    config_unref(config);
    return hex;
}

static const char *naa_of_device(struct rig *rig, const char *device, const char *more)
{
    return naa_of(rig, 1, scratch_text("[lun 1]\ndevice = %s\n%s", device, more));
}

static void designator_belongs_to_the_disk_not_the_number(void **context)
{
    struct rig *rig = *context;
    const char *a = naa_of_device(rig, "/a", ""), *zero = naa_of(rig, 0, "");
    const char *swapped = "[lun 1]\ndevice = /b\n[lun 9]\ndevice = /./a\n";

    assert_memory_equal(a, "60278630", 8);
    assert_string_not_equal(a, zero);
    assert_string_equal(naa_of_device(rig, "/a", ""), a);
    assert_string_not_equal(naa_of_device(rig, "/A", ""), a);
    assert_string_not_equal(naa_of(rig, 1, swapped), a);
    assert_string_equal(naa_of(rig, 2, swapped), a);
    assert_string_equal(naa_of(rig, 0, swapped), zero);
    assert_string_not_equal(naa_of(rig, 0, "[lun 0]\ndevice = /c"), zero);

    close_state(rig);
    rig->path = scratch_path("other.db");
    assert_string_not_equal(naa_of_device(rig, "/a", ""), a);
}

static void one_disk_under_two_numbers_has_two_steady_designators(void **context)
{
    struct rig *rig = *context;
    const char *both = "[lun 1]\ndevice = /a\n[lun 2]\ndevice = /a\n";
    const char *second = naa_of(rig, 1, "[lun 2]\ndevice = /a\n"), *first = naa_of(rig, 1, both);

    assert_string_not_equal(first, second);
    assert_string_equal(naa_of(rig, 2, both), second);
    assert_string_equal(naa_of(rig, 1, both), first);
}

static void remote_disk_is_known_by_name_lun_and_array(void **context)
{
    struct rig *rig = *context;
    const char *array = "[array alpha]\nportal = 192.0.2.1, 192.0.2.2\n";
    const char *net = "[array net]\nnetwork = 192.0.2.0/24\n";
    const char *a = naa_of_device(rig, "iscsi://192.0.2.1/iqn.a/1", "");

    assert_string_equal(naa_of_device(rig, "iscsi://192.0.2.1:3260/IQN.A/1", net), a);
    assert_string_equal(naa_of_device(rig, "iscsi:///iqn.a/1", net), a);
    assert_string_not_equal(naa_of_device(rig, "iscsi://192.0.2.1/iqn.a/2", ""), a);
    assert_string_not_equal(naa_of_device(rig, "iscsi://192.0.2.1/iqn.b/1", ""), a);
    assert_string_not_equal(naa_of_device(rig, "iscsi://192.0.2.9/iqn.a/1", net), a);
    assert_string_equal(naa_of_device(rig, "iscsi://192.0.2.1/iqn.a/1", array), a);
    assert_string_equal(naa_of_device(rig, "iscsi://192.0.2.2/iqn.a/1", array), a);
}

static void given_designator_follows_a_disk_that_moved(void **context)
{
    struct rig *rig = *context;
    const char *a = naa_of_device(rig, "/a", "");
    const char *moved = scratch_text("[lun 1]\ndevice = /a\n[lun 2]\ndevice = /b\nnaa = %s", a);

    assert_string_equal(naa_of(rig, 2, moved), a);
    assert_string_not_equal(naa_of(rig, 1, moved), a);
    assert_string_equal(naa_of_device(rig, "/b", ""), a);
}

static void reservations_come_back_with_their_disk_only(void **context)
{
    struct rig *rig = *context;
    const char *json = "{\"key\": \"'); DROP TABLE luns; --\"}";
    uint8_t naa[NAA6_LEN];

    reopen(rig);

    struct config *first = identify(rig, "[lun 1]\ndevice = /a");

    assert_null(rig->records[1].reservations);
    memcpy(naa, rig->records[1].naa, sizeof(naa));
    assert_string_equal(save(rig, naa, json), "");
    assert_contains(save(rig, (uint8_t[16]){ 0x60 }, json), "no unit with this designator");
    reopen(rig);

    struct config *second = identify(rig, "[lun 1]\ndevice = /b\n[lun 2]\ndevice = /a");

    assert_null(rig->records[1].reservations);
    assert_string_equal(rig->records[2].reservations, json);
    assert_string_equal(save(rig, naa, NULL), "");
    config_unref(second);
    second = identify(rig, "[lun 1]\ndevice = /a");
    assert_null(rig->records[1].reservations);
    config_unref(first);
    config_unref(second);
}

static void saved_disk_stays_until_the_designator_is_moved(void **context)
{
    struct rig *rig = *context;
    const char *naa = naa_of_device(rig, "/a", "");
    struct config *config = identify(rig, "[lun 1]\ndevice = /a");

    assert_string_equal(await_answer(rig, state_save_disk(rig->state, rig->records[1].naa,
                                                          "naa.5001", note_answer, rig)),
                        "");
    config_unref(config);
    reopen(rig);
    config = identify(rig, "[lun 2]\ndevice = /a");
    assert_string_equal(rig->records[1].disk, "naa.5001");
    config_unref(config);
    config = identify(rig, scratch_text("[lun 2]\ndevice = /b\nnaa = %s", naa));
    assert_null(rig->records[1].disk);
    config_unref(config);
}

static unsigned initiator_port_beside(struct rig *rig, const char *numbers)
{
    const char *text = "";

    for (const char *n = numbers; *n; n++)
        text = scratch_text("%s[port %c]\nlisten = 127.0.0.1:%c\n", text, *n, *n);
    reopen(rig);

    struct config *config = identify(rig, text);
    unsigned number = config->fabric->ports[0].id;

    config_unref(config);
    return number;
}

static void displaced_automatic_port_keeps_a_number_of_its_own(void **context)
{
    struct rig *rig = *context;

    assert_int_equal(initiator_port_beside(rig, "13"), 2);
    assert_int_equal(initiator_port_beside(rig, "12"), 4);
    assert_int_equal(initiator_port_beside(rig, "125"), 4);
    assert_int_equal(initiator_port_beside(rig, "124"), 6);
    assert_int_equal(initiator_port_beside(rig, "12"), 6);
    assert_int_equal(initiator_port_beside(rig, "1"), 6);

    /* The file knows it by its usual number. */
    struct config *config = identify(rig, "[array a]\nportal = 127.0.0.1\nports = 2\n");

    assert_int_equal(config->fabric->ports[0].id, 6);
    assert_true(array_takes_port(&config->fabric->arrays[0], &config->fabric->ports[0], 6));
    config_unref(config);
}

static void qualifier_is_steady_and_differs_between_databases(void **context)
{
    struct rig *rig = *context;
    bool differs = false;

    reopen(rig);

    uint16_t first = state_isid_qualifier(rig->state);

    reopen(rig);
    assert_int_equal(state_isid_qualifier(rig->state), first);
    for (int i = 0; i < 3 && !differs; i++) {
        rig->path = scratch_path("qualifier-%d.db", i);
        reopen(rig);
        differs = state_isid_qualifier(rig->state) != first;
    }
    assert_true(differs);
}

static void list_name(void *context, const struct remembered_name *name)
{
    const char **list = context;

    *list = scratch_text("%s%s at %s;", *list, name->name, netaddr_text(&name->portal).text);
}

static const char *recalled(struct rig *rig)
{
    const char *list = "";

    assert_int_equal(state_recall_names(rig->state, list_name, &list, &rig->errmsg), 0);
    return list;
}

static void remember(struct rig *rig, const char *name, const char *portal, int lifetime_s)
{
    struct remembered_name entry = { .expires_unix_s = time(NULL) + lifetime_s };
    struct endpoint endpoint;

    assert_int_equal(endpoint_parse(portal, 3260, &endpoint), 0);
    entry.portal = endpoint.address;
    text_copy(entry.name, sizeof(entry.name), name);
    state_remember_name(rig->state, &entry);
}

static void names_are_kept_until_forgotten_or_expired(void **context)
{
    struct rig *rig = *context;

    reopen(rig);
    remember(rig, "iqn.moved", "192.0.2.1", 9000);
    remember(rig, "IQN.moved", "[2001:db8::1]:99", 9000);
    remember(rig, "iqn.it's", "192.0.2.2", 8000);
    remember(rig, "iqn.old", "192.0.2.3", -1);
    remember(rig, "iqn.gone", "192.0.2.4", 9000);
    state_forget_name(rig->state, "IQN.GONE");
    reopen(rig);
    assert_string_equal(recalled(rig), "IQN.moved at [2001:db8::1]:99;iqn.it's at 192.0.2.2:3260;");
}

/* Never change this text: it stands for the databases that the first release wrote. */
static const char version_1[] =
    "PRAGMA application_id = 1480806468; PRAGMA user_version = 1; PRAGMA journal_mode = WAL;"
    "CREATE TABLE daemon (id INTEGER PRIMARY KEY CHECK (id = 1), isid_qualifier INTEGER NOT NULL"
    " CHECK (isid_qualifier BETWEEN 1 AND 65535), automatic_name TEXT);"
    "CREATE TABLE units (naa BLOB PRIMARY KEY NOT NULL CHECK (length(naa) = 16),"
    " disk TEXT NOT NULL, address TEXT, chassis TEXT, lun INTEGER NOT NULL,"
    " reservations TEXT, disk_identity TEXT);"
    "CREATE INDEX units_by_disk ON units (disk);"
    "CREATE TABLE ports (number INTEGER PRIMARY KEY, role TEXT NOT NULL);"
    "CREATE TABLE names (name TEXT PRIMARY KEY NOT NULL COLLATE NOCASE, portal TEXT NOT NULL,"
    " expires_unix_s INTEGER NOT NULL);"
    "CREATE TABLE copies (id INTEGER PRIMARY KEY, kind TEXT NOT NULL, state TEXT NOT NULL,"
    " requester TEXT NOT NULL, source TEXT NOT NULL, destination TEXT NOT NULL,"
    " bytes_done INTEGER NOT NULL, bytes_total INTEGER NOT NULL, started_unix_ms INTEGER NOT NULL,"
    " elapsed_us INTEGER NOT NULL, method TEXT NOT NULL, error TEXT, job TEXT);"
    "CREATE INDEX copies_that_are_jobs ON copies (id) WHERE job IS NOT NULL;"
    "CREATE INDEX copies_that_are_commands ON copies (id) WHERE job IS NULL;"

    "INSERT INTO daemon VALUES (1, 4660, 'iqn.2026-12.local.xcopyd:former-host-name');"
    "INSERT INTO units VALUES"
    " (x'602786300000000000000000000000a0', 'no medium', NULL, NULL, 0, NULL, NULL),"
    " (x'602786300000000000000000000000a1', '/srv/a.img', NULL, NULL, 1, '{\"saved\":1}', NULL),"
    " (x'602786300000000000000000000000a2', 'iscsi:iqn.a/0003000000000000', '192.0.2.1:3260',"
    "  NULL, 2, NULL, 'naa.5001'),"
    " (x'602786300000000000000000000000a3', 'fc:500601603b2019d4/0001000000000000', NULL, NULL,"
    "  3, NULL, NULL);"
    "INSERT INTO ports VALUES (2, 'target'), (9, 'automatic initiator');"
    "INSERT INTO names VALUES ('iqn.a', '192.0.2.1:3260', 99999999999);"
    "INSERT INTO copies VALUES (7, 'copy', 'paused', 'root', 'lun:1', 'lun:2', 512, 1024,"
    " 1797850000000, 5, 'read and write', NULL, '{}');";

struct listing {
    struct state_task task;
    struct rig *rig;
    char text[64];
};

static bool list_job(void *context, const struct copy_row *row)
{
    return text_append(context, 64, "%d %s %d", (int)row->id, row->state, (int)row->bytes_done);
}

static int run_listing(struct state_task *task, sqlite3 *db)
{
    return copies_list_unfinished(db, list_job, CONTAINER_OF(task, struct listing, task)->text);
}

static void listing_done(struct state_task *task, const struct errmsg *errmsg)
{
    note_answer(CONTAINER_OF(task, struct listing, task)->rig, errmsg);
}

static void version_1_database_is_understood(void **context)
{
    struct rig *rig = *context;
    struct listing listing = { .task = { .run = run_listing, .done = listing_done }, .rig = rig };

    rig->path = scratch_path("version-1.db");
    run_sql(rig->path, version_1);
    reopen(rig);

    struct config *config = identify(rig, "[port 2]\nlisten = ::1\n"
                                          "[lun 1]\ndevice = /srv/a.img\n"
                                          "[lun 2]\ndevice = iscsi://192.0.2.1/iqn.a/3\n"
                                          "[lun 3]\ndevice = fc://500601603b2019d4/1\n");

    for (size_t i = 0; i < 4; i++) {
        const uint8_t naa[16] = { 0x60, 0x27, 0x86, 0x30, [15] = (uint8_t)(0xa0 + i) };

        assert_memory_equal(rig->records[i].naa, naa, 16);
    }
    assert_string_equal(rig->records[1].reservations, "{\"saved\":1}");
    assert_contains(rig->records[2].disk, "\"designators\":\"naa.5001\"");
    assert_string_equal(config->name, "iqn.2026-12.local.xcopyd:former-host-name");
    assert_string_equal(config->fabric->ports[0].name, config->name);
    assert_int_equal(config->fabric->ports[0].id, 9);
    config_unref(config);
    assert_int_equal(state_isid_qualifier(rig->state), 4660);
    assert_string_equal(recalled(rig), "iqn.a at 192.0.2.1:3260;");
    state_submit(rig->state, &listing.task);
    assert_string_equal(await_answer(rig, 0), "");
    assert_string_equal(listing.text, "7 paused 512");
}

static void released_database_is_migrated_whole(void **context)
{
    struct rig *rig = *context;
    const char *dump = scratch_text("%s/tests/unit/state/format-1.sql", getenv("XCOPYD_SOURCE"));
    struct listing listing = { .task = { .run = run_listing, .done = listing_done }, .rig = rig };
    const char *lines = "[port 2]\nlisten = 127.0.0.1\n[array alpha]\nportal = 192.0.2.20\n"
                        "[lun 1]\ndevice = /srv/xcopyd/file.img\n"
                        "[lun 2]\ndevice = /srv/xcopyd/block\n"
                        "[lun 3]\ndevice = iscsi://192.0.2.20/iqn.2026-12.org.example:alpha/1\n"
                        "[lun 4]\ndevice = iscsi:///iqn.2026-12.org.example:alpha/2\n"
                        "[lun 5]\ndevice = naa.60000000000000000e00000000010003\n"
                        "[lun 6]\ndevice = fc://500601603b2019d4/1\n"
                        "[lun 7]\ndevice = /srv/xcopyd/given.img\n";
    static const char *const designators[] = {
        "602786305a6c187e0522ee722081c70c", "6027863046b37afd3c546031323ef136",
        "60278630628404378e20f3166004da29", "60278630e82738fea2ec201ca07d183d",
        "60278630281f5bba57bf7542dacef6ca", "6027863074f30ffb237c66f9c58f1427",
        "60278630e873a182abe39f574a77adf1", "600102030405060708090a0b0c0d0e0f",
    };

    rig->path = scratch_path("released.db");
    run_sql(rig->path, read_text_file(dump));
    run_sql(rig->path, "UPDATE names SET expires_unix_s = 99999999999");
    for (size_t i = 0; i < COUNT_OF(designators); i++)
        assert_string_equal(naa_of(rig, i, lines), designators[i]);

    struct config *config = identify(rig, lines);

    assert_contains(rig->records[1].reservations, "\"key\":\"0000000000001234\"");
    assert_string_equal(config->name, "iqn.2026-12.local.xcopyd:storage-1");
    assert_int_equal(config->fabric->ports[0].id, 3);
    config_unref(config);
    assert_int_equal(state_isid_qualifier(rig->state), 62611);
    assert_string_equal(recalled(rig), "iqn.2026-12.org.example:alpha at 192.0.2.20:3260;");
    state_submit(rig->state, &listing.task);
    assert_string_equal(await_answer(rig, 0), "");
    assert_string_equal(listing.text, "4 paused 13107200");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(designator_belongs_to_the_disk_not_the_number),
        RIG_TEST(one_disk_under_two_numbers_has_two_steady_designators),
        RIG_TEST(remote_disk_is_known_by_name_lun_and_array),
        RIG_TEST(given_designator_follows_a_disk_that_moved),
        RIG_TEST(reservations_come_back_with_their_disk_only),
        RIG_TEST(saved_disk_stays_until_the_designator_is_moved),
        RIG_TEST(displaced_automatic_port_keeps_a_number_of_its_own),
        RIG_TEST(qualifier_is_steady_and_differs_between_databases),
        RIG_TEST(names_are_kept_until_forgotten_or_expired),
        RIG_TEST(version_1_database_is_understood),
        RIG_TEST(released_database_is_migrated_whole),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
