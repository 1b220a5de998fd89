/* What a configuration means: keys, defaults, mistakes and limits. */
#include "tests/unit/config/parsing.h"

#include <stdio.h>
#include <stdlib.h>

static const char whole[] = "[host backup]\n"
                            "initiator = iqn.2026-12.org.example:backup\n"
                            "chap_user = backup\n"
                            "chap_secret_file = backup.secret\n"
                            "luns = 300, 1:ro\n"
                            "arrays = LAB, alpha:ro\n"
                            "[daemon]\n"
                            "name = iqn.2026-12.org.example:xcopyd\n"
                            "state = /srv/state.db\n"
                            "control = run/control.sock\n"
                            "isns = isns.example.org\n"
                            "device_timeout = 2 min\n"
                            "memory = 1G\n"
                            "log_level = debug\n"
                            "[port 7]\n"
                            "listen = 192.0.2.10:3261\n"
                            "[port 2]\n"
                            "initiator = iqn.2026-12.org.example:xcopyd-a\n"
                            "interface = eth1\n"
                            "[port 3]\n"
                            "fc = 20:00:00:25:b5:00:00:0f\n"
                            "[array alpha]\n"
                            "portal = 192.0.2.20:3260, alpha-b.example.org\n"
                            "ports = 2\n"
                            "[array lab]\n"
                            "network = 198.51.100.0/24\n"
                            "[array san]\n"
                            "wwpn = 50:06:01:60:3b:20:19:d4\n"
                            "[lun 300]\n"
                            "device = ./images//scratch.img\n"
                            "size = 10G\n"
                            "block_size = 4096\n"
                            "read_only = yes\n"
                            "draft_reservations = on\n"
                            "naa = naa.600140512345678901234567890ABCde\n"
                            "[lun 1]\n"
                            "device = iscsi://192.0.2.20/iqn.2026-12.org.example:alpha/1\n";

static void daemon_and_ports_are_read(void **unused)
{
    struct config *config = accept_text(whole);
    const struct fabric *fabric = config->fabric;

    (void)unused;
    assert_string_equal(config->name, "iqn.2026-12.org.example:xcopyd");
    assert_string_equal(config->state_path, "/srv/state.db");
    assert_string_equal(config->control_path, "/etc/x/run/control.sock");
    assert_true(fabric->has_isns);
    assert_string_equal(fabric->isns.host, "isns.example.org");
    assert_int_equal(fabric->isns.address.port, 3205);
    assert_int_equal(fabric->device_timeout_ms, 120000);
    assert_int_equal(config->memory_bytes, 1073741824);
    assert_int_equal(config->log_level, LEVEL_DEBUG);
    assert_int_equal(config->target_port_count, 1);
    assert_int_equal(config->target_ports[0].id, 7);
    assert_string_equal(netaddr_text(&config->target_ports[0].listen).text, "192.0.2.10:3261");
    assert_int_equal(fabric->port_count, 2);
    assert_string_equal(fabric->ports[0].name, "iqn.2026-12.org.example:xcopyd-a");
    assert_string_equal(fabric->ports[0].interface, "eth1");
    assert_int_equal(fabric->ports[1].id, 3);
    assert_int_equal(fabric->ports[1].wwpn, 0x20000025b500000f);
    assert_int_equal(config->warning_count, 0);
    config_unref(config);
}

static void arrays_luns_and_hosts_are_read(void **unused)
{
    struct config *config = accept_text(whole);
    const struct array *arrays = config->fabric->arrays;
    const struct lun_config *lun = &config->luns[2];
    const struct host_config *host = &config->hosts[0];

    (void)unused;
    assert_int_equal(config->fabric->array_count, 3);
    assert_int_equal(arrays[0].portal_count, 2);
    assert_string_equal(arrays[0].portals[1].host, "alpha-b.example.org");
    assert_int_equal(arrays[0].portals[1].address.port, 3260);
    assert_int_equal(arrays[0].ports[0], 2);
    assert_int_equal(arrays[1].networks[0].prefix_bits, 24);
    assert_int_equal(arrays[2].wwpns[0], 0x500601603b2019d4);

    assert_int_equal(config->lun_count, 3);
    assert_null(config->luns[0].device);
    assert_string_equal(config->luns[1].locator.name, "iqn.2026-12.org.example:alpha");
    assert_int_equal(lun->number, 300);
    assert_string_equal(lun->locator.path, "/etc/x/images/scratch.img");
    assert_int_equal(lun->size_bytes, 10737418240);
    assert_int_equal(lun->block_len, 4096);
    assert_true(lun->read_only && lun->draft_reservations && lun->naa_given);
    assert_memory_equal(lun->naa,
                        "\x60\x01\x40\x51\x23\x45\x67\x89\x01\x23\x45\x67\x89\x0a\xbc\xde", 16);

    assert_string_equal(host->chap.user, "backup");
    assert_int_equal(host->lun_count, 2);
    assert_true(host->luns[0].lun == 1 && host->luns[0].read_only);
    assert_true(host->luns[1].lun == 300 && !host->luns[1].read_only);
    assert_int_equal(host->array_count, 2);
    assert_string_equal(host->arrays[0].array, "alpha");
    assert_string_equal(host->arrays[1].array, "lab");
    assert_true(host->arrays[0].read_only && !host->arrays[1].read_only);
    config_unref(config);
}

static void empty_file_gives_the_defaults(void **unused)
{
    struct config *config = accept_text("");

    (void)unused;
    assert_contains(config->name, "iqn.2026-12.local.xcopyd:");
    assert_string_equal(config->state_path, "/var/lib/xcopyd/state.db");
    assert_string_equal(config->control_path, "/run/xcopyd/control.sock");
    assert_int_equal(config->memory_bytes, 160 << 20);
    assert_int_equal(config->log_level, LEVEL_INFO);
    assert_int_equal(config->fabric->device_timeout_ms, 30000);
    assert_int_equal(config->stop_timeout_ms, 20000);
    assert_int_equal(config->target_ports[0].id, 1);
    assert_string_equal(netaddr_text(&config->target_ports[0].listen).text, "127.0.0.1:3260");
    assert_int_equal(config->fabric->ports[0].id, 2);
    assert_string_equal(config->fabric->ports[0].name, config->name);
    assert_int_equal(config->lun_count, 1);
    assert_int_equal(config->fabric->array_count, 0);
    config_unref(config);
}

static void automatic_port_avoids_a_taken_number(void **unused)
{
    struct config *config = accept_text("[port 2]\nlisten = localhost:1\n[port 3]\nlisten = ::1\n");

    (void)unused;
    assert_int_equal(config->fabric->ports[0].id, 4);
    config_unref(config);
    config = accept_text("[port 1]\nfc = 2000000000000001\n");
    assert_int_equal(config->target_ports[0].id, 3);
    assert_int_equal(config->fabric->ports[1].id, 2);
    config_unref(config);
}

static void uncovered_address_makes_one_implicit_array(void **unused)
{
    struct config *config =
        accept_text("[array a]\nportal = Box.example.org\n"
                    "[array n]\nnetwork = 198.51.100.0/24\n"
                    "[lun 1]\ndevice = iscsi://box.example.org/iqn.a/1\n"
                    "[lun 2]\ndevice = iscsi://198.51.100.7/iqn.a/1\n"
                    "[lun 3]\ndevice = iscsi://192.0.2.1:99/iqn.a/1\n"
                    "[lun 4]\ndevice = iscsi://192.0.2.1:99/iqn.a/2\n"
                    "[lun 5]\ndevice = iscsi:///iqn.b/1\n"
                    "[lun 6]\ndevice = fc://500601603b2019d4/1\n"
                    "[host h]\ninitiator = iqn.h\narrays = all:ro\nluns = 2-4\n");
    const struct array *arrays = config->fabric->arrays;

    (void)unused;
    assert_int_equal(config->fabric->array_count, 4);
    assert_string_equal(arrays[2].name, "lun at 192.0.2.1:99");
    assert_string_equal(netaddr_text(&arrays[2].portals[0].address).text, "192.0.2.1:99");
    assert_int_equal(arrays[3].wwpns[0], 0x500601603b2019d4);
    assert_int_equal(config->hosts[0].array_count, 2);
    assert_int_equal(config->hosts[0].lun_count, 3);
    assert_int_equal(config->hosts[0].luns[2].lun, 4);
    config_unref(config);
}

#define HOST "[host h]\ninitiator = iqn.h\n"
#define ARRAY "[array a]\nportal = a\n"
#define LUN "[lun 1]\ndevice = /a\n"

static const struct {
    const char *text;
    unsigned line;
    const char *cause;
} mistakes[] = {
    { "[daemon]\nnmae = x", 2, "unknown key \"nmae\" in [daemon]; the nearest is \"name\"" },
    { "[daemon]\ntimeout = 3", 2, "the nearest is \"device_timeout\"" },
    { LUN "readonly = yes", 3, "the nearest is \"read_only\"" },
    { ARRAY "chap_secret = x", 3, "the nearest is \"chap_secret_file\"" },
    { ARRAY "port = 2", 3, "the nearest is \"ports\"" },
    { LUN "path = /a", 3, "\"path\" in [lun 1]; its keys are device, block_size, size, " },
    { "[daemon]\nlisten = ::1", 2, "it belongs in a [port] section" },
    { "\n[deamon]", 2, "unknown section [deamon]; the nearest is [daemon]" },
    { LUN "\nDevice = /b", 4, "\"device\" is repeated in [lun 1]; it was set on line 2" },
    { LUN "[LUN 01]", 3, "[lun 1] is repeated; it began on line 1" },
    { ARRAY "[array A]", 3, "is repeated" },
    { "name = iqn.a", 1, "before any section" },
    { "[daemon\n", 1, "ends with ]" },
    { "[daemon] name = x\n", 1, "stands alone" },
    { "[daemon]\nname\n", 2, "expected \"key = value\"" },
    { "[daemon]\nname = # none\n", 2, "name: the value is missing" },
    { "[daemon]\nname = \"iqn.a\n", 2, "no closing quote" },
    { "[daemon 1]", 1, "takes no name" },
    { "[daemon]\nname = xcopyd", 2, "not an iSCSI name" },
    { "[daemon]\ndevice_timeout = 0", 2, "from 1 to 86400" },
    { "[daemon]\ndevice_timeout = 86401", 2, "from 1 to 86400" },
    { "[daemon]\ndevice_timeout = 1.5", 2, "whole number" },
    { "[daemon]\ndevice_timeout = 500ms", 2, "whole number" },
    { "[daemon]\ndevice_timeout = -1", 2, "whole number" },
    { "[daemon]\nmemory = 63M", 2, "not between 64" },
    { "[daemon]\nmemory = 160", 2, "160 B is not between" },
    { "[daemon]\nlog_level = loud", 2, "not error, warning, info or debug" },
    { "[daemon]\nstate = ~/x.db", 2, "~ is not expanded" },
    { "[daemon]\nstate = /caf\xe9.db", 2, "not UTF-8" },
    { "[port 0]", 1, "from 1 to 65535" },
    { "[port 65536]", 1, "from 1 to 65535" },
    { "[port 1]", 1, "must be of one kind" },
    { "[port 1]\nlisten = ::1\ninitiator = iqn.a", 1, "must be of one kind" },
    { "[port 1]\nlisten = example.org", 2, "not a numeric address" },
    { "[port 1]\nlisten = 127.0.0.1:65536", 2, "HOST:PORT" },
    { "[port 1]\nlisten = ::1\n[port 2]\nlisten = [::1]:3260", 4, "port 1 listens on" },
    { "[port 1]\ninterface = sixteen-bytes-xx", 2, "network interface" },
    { "[port 1]\nfc = 20:00", 2, "not a WWPN" },
    { "[array]", 1, "needs a name" },
    { "[array lun 1]", 1, "needs a name" },
    { "[array a]", 1, "needs a portal, a network or a wwpn" },
    { "[array a]\nportal = ,", 2, "the list is empty" },
    { "[array a]\nportal = a b", 2, "HOST:PORT" },
    { "[array a]\nnetwork = 192.0.2.0/33", 2, "not a network" },
    { ARRAY "[array b]\nportal = A:3260", 4, "[array a] lists A:3260 too" },
    { ARRAY "ports = 1", 3, "not the number of an initiator [port]" },
    { ARRAY "ports = 2, 2", 3, "listed twice" },
    { ARRAY "chap_user = u", 1, "needs chap_user and one of" },
    { ARRAY "chap_secret_file = f", 1, "needs chap_user and one of" },
    { ARRAY "chap_user = u\nchap_secret_file = f\nchap_secret_credential = c", 1, "one of" },
    { ARRAY "mutual_chap_user = u\nmutual_chap_secret_file = f", 1, "needs chap_user too" },
    { ARRAY "chap_user = u\nchap_secret_credential = ../c", 4, "not the name of a credential" },
    { "[lun 16384]", 1, "from 0 to 16383" },
    { "[lun 1]", 1, "[lun 1] needs a device" },
    { "[lun 1]\ndevice = lun:2", 2, "another LUN" },
    { "[lun 1]\ndevice = iscsi://a", 2, "device: " },
    { "[lun 1]\ndevice = iscsi://a/iqn.a/1\nsize = 1G", 3, "only a device that is a file" },
    { "[lun 0]\nsize = 1G", 2, "only a device that is a file" },
    { LUN "size = 1,5G", 3, "not a size" },
    { LUN "size = 0", 3, "whole blocks" },
    { LUN "size = 512\nblock_size = 4K", 3, "whole blocks of 4096" },
    { LUN "size = 99999999999T", 3, "too large" },
    { LUN "block_size = 520", 3, "neither 512 nor 4096" },
    { LUN "read_only = maybe", 3, "neither yes nor no" },
    { LUN "naa = 5001405123456789", 3, "32 hex digits" },
    { LUN "naa = 60000000000000000000000000000001\n[lun 2]\ndevice = /b\n"
          "naa = 0x60000000000000000000000000000001",
      6, "LUN 1 has this designator" },
    { "[host h]", 1, "needs an initiator" },
    { HOST "[host i]\ninitiator = IQN.H", 4, "[host h] has this initiator" },
    { HOST "luns = 1", 3, "there is no [lun 1]" },
    { LUN HOST "luns = 1:r", 5, "neither :ro nor :rw" },
    { LUN HOST "luns = 1 ro", 5, "is not a LUN" },
    { LUN HOST "luns = all, 1:ro", 5, "LUN 1 is listed twice" },
    { HOST "arrays = b", 3, "there is no [array b]" },
    { "[lun 1]\ndevice = iscsi://192.0.2.1/iqn.a/1\n" HOST "arrays = lun at 192.0.2.1:3260:rw", 5,
      "arrays: " },
};

static void each_mistake_names_file_line_and_cause(void **unused)
{
    (void)unused;
    for (size_t i = 0; i < COUNT_OF(mistakes); i++) {
        const char *message = refuse_text(mistakes[i].text);

        assert_contains(message, mistakes[i].cause);
        assert_contains(message, scratch_text(TEST_PATH ":%u: ", mistakes[i].line));
    }
}

static void no_message_quotes_a_misplaced_secret(void **unused)
{
    static const char *const texts[] = {
        ARRAY "chap_secret = hunter2",
        ARRAY "chap_secret hunter2",
        ARRAY "chap_secret = \"hunter2",
        "[array a]\nportal = user%hunter2@a",
        "[lun 1]\ndevice = iscsi://user%hunter2@a/iqn.a/1",
    };

    (void)unused;
    for (size_t i = 0; i < COUNT_OF(texts); i++)
        assert_lacks(refuse_text(texts[i]), "hunter2");
}

static void doubtful_settings_draw_a_warning(void **unused)
{
    static const char *const cases[][2] = {
        { "[port 1]\nlisten = 0.0.0.0", "only loopback peers" },
        { LUN "[lun 2]\ndevice = //a", ":4: device: LUN 1 exports this disk too" },
        { "[lun 1]\ndevice = iscsi:///iqn.a/1", "no [array]" },
        { "[array a]\nwwpn = 500601603b2019d4", "no [port] has an fc key" },
    };

    (void)unused;
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct config *config = accept_text(cases[i][0]);

        assert_int_equal(config->warning_count, 1);
        assert_contains(config->warnings[0].text, cases[i][1]);
        config_unref(config);
    }
}

/* @start, then @piece @count times with each # replaced by its number. */
static char *repeat(const char *start, const char *piece, unsigned count)
{
    char *text;
    size_t len;
    FILE *stream = open_memstream(&text, &len);

    (void)fputs(start, stream);
    for (unsigned i = 1; i <= count; i++)
        for (const char *c = piece; *c; c++)
            (void)(*c == '#' ? fprintf(stream, "%u", i) : fputc(*c, stream));
    (void)fclose(stream);
    return text;
}

static void each_limit_holds_at_its_value_and_fails_one_above(void **unused)
{
    static const struct {
        const char *start, *piece;
        unsigned limit;
    } limits[] = {
        { "", "[port #]\nlisten = 127.0.0.1:#\n", 64 },
        { "", "[array a#]\nportal = h#\n", 256 },
        { "", "[lun #]\ndevice = iscsi://h#/iqn.a/1\n", 1024 },
        { "", "[host h#]\ninitiator = iqn.h#\nluns = all\n", 1024 },
        { "[array a]\nportal = ", "h#,", 256 },
        { "[array a]\nnetwork = ", "2001:db8:#::/48,", 256 },
    };

    (void)unused;
    for (size_t i = 0; i < COUNT_OF(limits); i++) {
        char *at = repeat(limits[i].start, limits[i].piece, limits[i].limit);
        char *above = repeat(limits[i].start, limits[i].piece, limits[i].limit + 1);

        config_unref(accept_text(at));
        assert_contains(refuse_text(above), scratch_text("more than %u", limits[i].limit));
        free(at);
        free(above);
    }
}

static void file_cut_at_any_byte_is_read_or_refused(void **unused)
{
    unsigned accepted = 0;

    (void)unused;
    for (size_t len = 0; len < sizeof(whole); len++) {
        struct config *config = NULL;
        struct errmsg errmsg;

        if (config_parse((struct view){ (const uint8_t *)whole, len }, TEST_PATH,
                         CONFIG_SKIP_SECRETS, &config, &errmsg) < 0)
            assert_contains(errmsg.text, TEST_PATH ":");
        accepted += config != NULL;
        config_unref(config);
    }
    assert_in_range(accepted, 2, sizeof(whole) / 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(daemon_and_ports_are_read),
        cmocka_unit_test(arrays_luns_and_hosts_are_read),
        cmocka_unit_test(empty_file_gives_the_defaults),
        cmocka_unit_test(automatic_port_avoids_a_taken_number),
        cmocka_unit_test(uncovered_address_makes_one_implicit_array),
        cmocka_unit_test(each_mistake_names_file_line_and_cause),
        cmocka_unit_test(no_message_quotes_a_misplaced_secret),
        cmocka_unit_test(doubtful_settings_draw_a_warning),
        cmocka_unit_test(each_limit_holds_at_its_value_and_fails_one_above),
        cmocka_unit_test(file_cut_at_any_byte_is_read_or_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
