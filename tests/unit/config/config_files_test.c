/* The parts of a configuration that involve other files: secrets, default paths, the manual. */
#include "daemon/config/document.h"
#include "tests/unit/config/parsing.h"

#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#define SECRET "correct horse # battery"
#define HOST "[host h]\ninitiator = iqn.h\nchap_user = u\n"

static struct config *load(const char *text, struct errmsg *errmsg)
{
    struct config *config = NULL;

    config_load(scratch_file("test.conf", text), &config, errmsg);
    return config;
}

static void assert_secret(const char *text, size_t warnings)
{
    struct errmsg errmsg = { "" };
    struct config *config = load(text, &errmsg);

    if (!config)
        fixture_fail("refused: %s", errmsg.text);
    assert_string_equal(config->hosts[0].chap.secret, SECRET);
    assert_int_equal(config->warning_count, warnings);
    config_unref(config);
}

static void assert_refused(const char *text, const char *cause)
{
    struct errmsg errmsg;

    assert_null(load(text, &errmsg));
    assert_contains(errmsg.text, cause);
    assert_lacks(errmsg.text, "horse");
}

static void secret_is_the_one_line_of_its_file(void **unused)
{
    static const char *const good[] = { SECRET, SECRET "\n", "\xef\xbb\xbf" SECRET "\r\n\r\n" };
    const char *const bad[] = { "", "\n", SECRET "\nmore\n", scratch_text("%0256d", 0) };

    (void)unused;
    for (size_t i = 0; i < COUNT_OF(good); i++) {
        scratch_file("secret", good[i]);
        assert_secret(HOST "chap_secret_file = secret", 0);
    }
    for (size_t i = 0; i < COUNT_OF(bad); i++) {
        scratch_file("secret", bad[i]);
        assert_refused(HOST "chap_secret_file = secret", "one line of 1 to 255 bytes");
    }
    assert_int_equal(chmod(scratch_file("public", SECRET), 0644), 0);
    assert_secret(HOST "chap_secret_file = public", 1);
    assert_refused(HOST "chap_secret_file = absent", ":4: chap_secret_file: cannot read");
    assert_int_equal(mkfifo(scratch_path("fifo"), 0600), 0);
    assert_refused(HOST "chap_secret_file = fifo", "not a regular file");
}

static void mutual_secret_is_kept_apart(void **unused)
{
    const char *text = "[array a]\nportal = a\nchap_user = u\nchap_secret_file = one\n"
                       "mutual_chap_user = m\nmutual_chap_secret_file = two\n";
    struct errmsg errmsg;

    (void)unused;
    scratch_file("one", SECRET);
    scratch_file("two", SECRET);
    assert_refused(text, "one secret for both directions");
    scratch_file("two", "another long secret");

    struct config *config = load(text, &errmsg);

    assert_non_null(config);
    assert_string_equal(config->fabric->arrays[0].chap.secret, SECRET);
    assert_string_equal(config->fabric->arrays[0].mutual_chap.user, "m");
    assert_string_equal(config->fabric->arrays[0].mutual_chap.secret, "another long secret");
    config_unref(config);
}

static void credential_comes_from_systemd_or_from_its_source(void **unused)
{
    (void)unused;
    assert_int_equal(mkdir(scratch_path("credentials"), 0700), 0);
    assert_int_equal(mkdir(scratch_path("passed"), 0700), 0);
    scratch_file("credentials/a", SECRET);
    scratch_file("passed/xcopyd_b", SECRET);
    scratch_file("passed/c", SECRET);
    unsetenv("CREDENTIALS_DIRECTORY");
    assert_secret(HOST "chap_secret_credential = a", 0);
    setenv("CREDENTIALS_DIRECTORY", scratch_path("passed"), 1);
    assert_secret(HOST "chap_secret_credential = b", 0);
    assert_secret(HOST "chap_secret_credential = c", 0);
    assert_refused(HOST "chap_secret_credential = a", "only when the service starts");
}

static void unreadable_or_empty_file_is_named(void **unused)
{
    struct config *config;
    struct errmsg errmsg;

    (void)unused;
    assert_int_equal(config_load(scratch_path("none.conf"), &config, &errmsg), -ENOENT);
    assert_contains(errmsg.text, "none.conf: No such file");
    assert_int_equal(config_load(scratch_dir(), &config, &errmsg), -EISDIR);
    assert_int_equal(config_load("/dev/zero", &config, &errmsg), -EFBIG);
    assert_contains(errmsg.text, "larger than 4");
    assert_refused("# nothing\n", "test.conf has no section");
}

static void control_path_needs_no_secret_and_no_perfect_file(void **unused)
{
    char path[CONTROL_PATH_SIZE];
    struct errmsg errmsg;

    (void)unused;
    assert_int_equal(
        config_control_path(scratch_file("c.conf", HOST "chap_secret_file = absent\n"
                                                        "typo = 1\n"
                                                        "[daemon]\ncontrol = c.sock\n"),
                            path, &errmsg),
        0);
    assert_string_equal(path, scratch_path("c.sock"));
    assert_int_equal(config_control_path(scratch_file("c.conf", ""), path, &errmsg), 0);
    assert_string_equal(path, "/run/xcopyd/control.sock");
    assert_int_equal(
        config_control_path(scratch_file("c.conf", "[daemon]\ncontrl = /a"), path, &errmsg),
        -EINVAL);
    assert_int_equal(config_control_path(scratch_path("none.conf"), path, &errmsg), -ENOENT);
}

static void flags_name_the_files_after_the_address(void **unused)
{
    struct config_flags flags = {
        .luns = ARGV("disk #1.img", "iscsi://192.0.2.1/iqn.a/3"),
        .lun_count = 2,
        .listen = ARGV("127.0.0.1:4000", "[::1]:4000"),
        .listen_count = 2,
    };
    struct config *config;
    struct errmsg errmsg;

    (void)unused;
    assert_int_equal(chdir("/usr"), 0);
    setenv("HOME", scratch_dir(), 1);
    setenv("XDG_RUNTIME_DIR", scratch_dir(), 1);
    unsetenv("XDG_STATE_HOME");
    assert_int_equal(config_from_flags(&flags, &config, &errmsg), 0);
    assert_string_equal(config->luns[1].locator.path, "/usr/disk #1.img");
    assert_int_equal(config->luns[2].number, 2);
    assert_int_equal(config->fabric->array_count, 1);
    assert_int_equal(config->target_ports[1].id, 2);
    assert_int_equal(config->fabric->ports[0].id, 3);
    assert_contains(config->name, ":127.0.0.1-4000");
    assert_string_equal(config->fabric->ports[0].name, config->name);
    assert_string_equal(config->state_path, scratch_path(".local/state/xcopyd/127.0.0.1-4000.db"));
    assert_string_equal(config->control_path, scratch_path("xcopyd/127.0.0.1-4000.sock"));
    config_unref(config);

    flags.listen = ARGV("127.0.0.1:4000", "nowhere");
    assert_int_equal(config_from_flags(&flags, &config, &errmsg), -EINVAL);
    assert_contains(errmsg.text, "--listen: \"nowhere\" is not a numeric address");
}

/* The keys that the manual lists for a section, each between spaces. */
static const char *documented_keys(const char *manual, const char *section)
{
    const char *at = strstr(manual, scratch_text("\n.SS [%s", section)), *keys = " ";

    assert_non_null(at);
    for (const char *end = strstr(at + 1, "\n.S"); (at = strstr(at + 1, "\n.T")) && at < end;)
        if (strncmp(at + 4, "\n.B ", 4) == 0)
            keys = scratch_text("%s%.*s ", keys, (int)strcspn(at + 8, "\n"), at + 8);
    return keys;
}

static void manual_lists_exactly_the_keys(void **unused)
{
    const char *source = getenv("XCOPYD_SOURCE");

    (void)unused;
    assert_non_null(source);

    const char *manual = read_text_file(scratch_text("%s/docs/man/xcopyd.conf.5", source));

    for (size_t kind = 0; kind < SECTION_KINDS; kind++) {
        const char *keys = " ";

        for (const struct key *key = section_types[kind]->keys; key->name; key++)
            keys = scratch_text("%s%s ", keys, key->name);
        assert_string_equal(documented_keys(manual, section_types[kind]->name), keys);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(secret_is_the_one_line_of_its_file),
        cmocka_unit_test(mutual_secret_is_kept_apart),
        cmocka_unit_test(credential_comes_from_systemd_or_from_its_source),
        cmocka_unit_test(unreadable_or_empty_file_is_named),
        cmocka_unit_test(control_path_needs_no_secret_and_no_perfect_file),
        cmocka_unit_test(flags_name_the_files_after_the_address),
        cmocka_unit_test(manual_lists_exactly_the_keys),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
