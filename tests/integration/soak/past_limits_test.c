/* Input past the stated limits, much of it far past, against programs that are killed if they use
 * much memory or processor time. Processor time does not depend on how busy the machine is. */
#include "tests/integration/soak/control.h"
#include "tests/lib/initiator/initiator.h"

#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

/* ASan needs terabytes of address space, so it has to do the capping of memory itself. */
#define ASAN_CAPS \
    "ASAN_OPTIONS=hard_rss_limit_mb=192:max_allocation_size_mb=32:quarantine_size_mb=2"
#define MEMORY_CAP_KIB (192 * KIB)
#define ALL_ONES 0xff, 0xff, 0xff, 0xff
#define MANY_BLOCKS 0x40, 0, 0, 0

static struct xcopyd *daemon_;

static const char *const *capped(const char *const argv[])
{
    return argv_join(ARGV("env", ASAN_CAPS, "prlimit", "--cpu=10", "--core=0"), argv);
}

static int start_daemon(void **state)
{
    (void)state;
    daemon_ = xcopyd_new();
    xcopyd_configure(daemon_, "[lun 1]\ndevice = @DIR@/1.img\nsize = 1T\n");
    xcopyd_launch(daemon_,
                  capped(ARGV(build_path("daemon/xcopyd"), "--config", daemon_->config_path)));
    return 0;
}

static int stop_daemon(void **state)
{
    uint64_t peak_kib = child_statistic(daemon_->child, "status", "VmHWM");

    (void)state;
    xcopyd_stop(daemon_);
    if (peak_kib > MEMORY_CAP_KIB)
        fixture_fail("the daemon grew to %ju KiB", (uintmax_t)peak_kib);
    return 0;
}

static void commands_that_announce_gigabytes_are_refused_before_their_data(void **state)
{
    static const struct {
        const char *name;
        uint16_t code;
        uint8_t cdb[32];
    } cases[] = {
        { "READ", 0x2400, { 0x88, [10] = MANY_BLOCKS } },
        { "WRITE", 0x2400, { 0x8a, [10] = MANY_BLOCKS } },
        { "ORWRITE", 0x2400, { 0x8b, [10] = MANY_BLOCKS } },
        { "VERIFY", 0x2400, { 0x8f, 0x02, [10] = MANY_BLOCKS } },
        { "WRITE SAME", 0x2400, { 0x93, [10] = MANY_BLOCKS } },
        { "PERSISTENT RESERVE OUT", 0x1a00, { 0x5f, [5] = ALL_ONES } },
        { "CHANGE ALIASES", 0x5503, { 0xa4, 0x0b, [6] = ALL_ONES } },
        { "EXTENDED COPY (LID1)", 0x1a00, { 0x83, 0x00, [10] = ALL_ONES } },
        { "EXTENDED COPY (LID4)", 0x1a00, { 0x83, 0x01, [10] = ALL_ONES } },
        { "POPULATE TOKEN", 0x1a00, { 0x83, 0x10, [10] = ALL_ONES } },
        { "WRITE USING TOKEN", 0x1a00, { 0x83, 0x11, [10] = ALL_ONES } },
        { "REBUILD", 0x1a00, { 0x81, [9] = 1, [10] = ALL_ONES } },
        { "REGENERATE", 0x2400, { 0x82, [6] = MANY_BLOCKS, [13] = 16 } },
        { "XDWRITE EXTENDED", 0x2400, { 0x80, [10] = MANY_BLOCKS } },
        { "XDREAD", 0x2400, { 0x7f, [7] = 24, [9] = 3, [28] = MANY_BLOCKS } },
        { "XDWRITE", 0x2400, { 0x7f, [7] = 24, [9] = 4, [28] = MANY_BLOCKS } },
        { "XPWRITE", 0x2400, { 0x7f, [7] = 24, [9] = 6, [28] = MANY_BLOCKS } },
    };
    struct initiator *host = initiator_login(
        &(struct initiator_options){ .port = daemon_->port, .target = daemon_->name });
    uint8_t block[512];
    (void)state;

    pattern_fill(block, sizeof(block), 1, 0);
    initiator_clear_attentions(host, 1);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct initiator_command command = {
            .lun = 1, .cdb_len = cases[i].cdb[0] == 0x7f ? 32 : 16, .out = block, .out_len = 512
        };

        memcpy(command.cdb, cases[i].cdb, sizeof(cases[i].cdb));
        struct initiator_result result = initiator_run(host, &command);
        if (result.key != 5 || result.code != cases[i].code)
            fail_msg("%s gave %02x/%04x", cases[i].name, result.key, result.code);
    }
    initiator_logout(host);
    assert_image_pattern(scratch_text("%s/1.img", daemon_->dir), 0, MIB, 0, 0);
}

static void an_endless_control_request_is_cut_off(void **state)
{
    static char spaces[64 * KIB];
    int fd = control_connect(daemon_);
    char answer[100] = "";
    uint64_t sent = 0;
    (void)state;

    memset(spaces, ' ', sizeof(spaces));
    while (send(fd, spaces, sizeof(spaces), MSG_NOSIGNAL) > 0)
        assert_true((sent += sizeof(spaces)) < 16 * MIB);
    assert_true(recv(fd, answer, sizeof(answer) - 1, 0) > 0);
    assert_contains(answer, "too long");
    close(fd);
}

/* Returns the error, or "". The job is too slow ever to end. */
static const char *start_job(unsigned sources, unsigned number)
{
    json_t *list = json_array();

    for (unsigned i = 0; i < sources; i++)
        json_array_append_new(list, json_pack("{ss}", "name", "lun:1"));
    json_t *answer =
        control_ask(daemon_, json_pack("{ss so s{ss} sb si si}", "command", "start", "sources",
                                       list, "destination", "name", scratch_path("job-%u", number),
                                       "rebuild", sources > 1, "length", (int)MIB, "rate", 1));
    const char *error = json_string_value(json_object_get(answer, "error"));

    error = scratch_text("%s", error ? error : "");
    json_decref(answer);
    return error;
}

static void jobs_and_their_sources_are_limited(void **state)
{
    (void)state;
    pattern_write(scratch_text("%s/1.img", daemon_->dir), 0, MIB, 1);
    assert_contains(start_job(256, 0), "1 to 255 sources");
    assert_contains(start_job(10000, 0), "1 to 255 sources");
    for (unsigned i = 0; i < 256; i++)
        assert_string_equal(start_job(1, i), "");
    assert_contains(start_job(1, 256), "256 unfinished jobs");
    assert_int_equal(access(scratch_path("job-256"), F_OK), -1);
}

static const char *repeated(const char *before, const char *after, unsigned count)
{
    char *text = scratch_alloc(count * (strlen(before) + 10 + strlen(after)) + 1), *at = text;

    for (unsigned i = 1; i <= count; i++)
        at += sprintf(at, "%s%u%s", before, i, after);
    return text;
}

static void assert_refused(const char *const argv[], const char *words)
{
    struct output output = child_run(capped(argv));

    assert_contains(output.err, words);
    assert_in_range(output.status, 1, 2);
}

static void the_lists_of_xcopyctl_are_limited(void **state)
{
    const char *via = scratch_text(" --via iscsi://%s/%s/", daemon_->portal, daemon_->name);
    const char *copy = scratch_text("copy lun:1 lun:2%s", repeated(via, "", 65));
    const char *rebuild = scratch_text("rebuild lun:1%s", repeated(" --from lun:", "", 256));
    (void)state;

    assert_refused(xcopyctl_argv(daemon_, argv_split(copy)), "at most 64 times");
    assert_refused(xcopyctl_argv(daemon_, argv_split(rebuild)), "at most 255 times");
}

static void assert_file_refused(const char *path, const char *words)
{
    assert_refused(ARGV(build_path("daemon/xcopyd"), "--check", "--config", path), words);
}

static void assert_text_refused(const char *text, const char *words)
{
    assert_file_refused(scratch_file("refused.conf", text), words);
}

static void huge_configurations_are_refused(void **state)
{
    const char *huge = scratch_path("huge");
    const char *with_secret = "[array a]\nportal = 127.0.0.1\nchap_user = a\nchap_secret_file = ";
    (void)state;

    pattern_create(huge, 64 * GIB, 0);
    assert_file_refused(huge, "larger than 4");
    assert_text_refused(repeated("[host h", "]\n", 250000), "more than 1024");
    assert_text_refused(scratch_text("[array a]\nportal = %s", repeated("h", ",", 9000)),
                        "more than 256");
    assert_text_refused(scratch_text("[array %064d]\nportal = 127.0.0.1\n", 0), "63");
    assert_text_refused(scratch_text("[daemon]\ncontrol = /%0107d\n", 0), "at most 107");
    assert_text_refused(scratch_text("%s%s\n", with_secret, huge), "too large");
    scratch_file("long", scratch_text("%0256d\n", 0));
    assert_text_refused(scratch_text("%slong\n", with_secret), "255");
}

#define WITH_DAEMON(name) cmocka_unit_test_setup_teardown(name, start_daemon, stop_daemon)

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_DAEMON(commands_that_announce_gigabytes_are_refused_before_their_data),
        WITH_DAEMON(an_endless_control_request_is_cut_off),
        WITH_DAEMON(jobs_and_their_sources_are_limited),
        WITH_DAEMON(the_lists_of_xcopyctl_are_limited),
        cmocka_unit_test(huge_configurations_are_refused),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
