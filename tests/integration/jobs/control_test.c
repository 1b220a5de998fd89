/* The control socket, and the reports that come through it. */
#include "tests/integration/jobs/helpers.h"

#include <regex.h>
#include <stdio.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>

#define HOSTILE "a\"b\\c\n\033[31m\xff%41'); --"
#define HOSTILE_SHOWN "a\"b\\c\\x0a\\x1b[31m\\xff%41'); --"

static struct tgt *array;
static struct tgt_lun disk;
static struct xcopyd *daemon_;
static const char *configuration;

static int set_up(void **state)
{
    (void)state;
    array = tgt_start(NULL);
    disk = new_lun(array, MIB, SOURCE_SEED);
    configuration = scratch_text("[port 7]\ninitiator = iqn.2026-12.org.example:seven\n"
                                 "[array alpha]\nportal = %s\n"
                                 "[lun 1]\ndevice = %s\nread_only = yes\n"
                                 "[lun 2]\ndevice = iscsi://%s/%s/9\n",
                                 array->portal, disk.url, array->portal, array->name);
    daemon_ = xcopyd_start("%s", configuration);
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    xcopyd_stop(daemon_);
    assert_int_equal(access(daemon_->control_path, F_OK), -1);
    assert_fails(XCOPYCTL(daemon_, "copy", disk.url, "x.img"), 1, "--standalone");
    return 0;
}

static int connect_raw(void)
{
    struct sockaddr_un address = { .sun_family = AF_UNIX };
    snprintf(address.sun_path, sizeof(address.sun_path), "%s", daemon_->control_path);
    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    assert_int_equal(connect(fd, (struct sockaddr *)&address, sizeof(address)), 0);
    return fd;
}

static const char *ask_raw(const char *request)
{
    char *answer = scratch_alloc(4096);
    int fd = connect_raw();
    send(fd, request, strlen(request), MSG_NOSIGNAL);
    assert_true(recv(fd, answer, 4095, 0) > 0);
    close(fd);
    return answer;
}

static void only_the_daemons_user_and_group_may_connect(void **state)
{
    (void)state;
    struct stat status;
    assert_int_equal(stat(daemon_->control_path, &status), 0);
    assert_int_equal(status.st_mode & 0777, 0660);
    assert_int_equal(status.st_gid, getegid());
}

static void bad_requests_get_an_error(void **state)
{
    (void)state;
    static const char *const cases[][2] = {
        { "\n", "not a JSON object" },
        { "[1]\n", "not a JSON object" },
        { "{\"command\":\"\xff\"}\n", "not a JSON object" },
        { "{\"command\":7}\n", "does not know this command" },
        { "{\"command\":\"job\",\"id\":-1}\n", "there is no job" },
        { "{\"command\":\"resolve\",\"name\":\"%0\"}\n", "has no name" },
        { "{\"command\":\"start\"}\n", "1 to 255 sources" },
        { "{\"command\":\"start\",\"sources\":[{\"name\":\"lun:1\"}]}\n", "no valid name" },
        { "{\"command\":\"start\",\"sources\":[{\"name\":\"lun:1\",\"offset\":\"1\"}]}\n",
          "offset" },
        { "{\"command\":\"start\",\"sources\":[{\"name\":\"a.img\"}]}\n", "not absolute" },
        { "{\"command\":\"start\",\"sources\":[{}],\"length\":-1}\n", "length" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++)
        assert_contains(json_text_at(parse_json(ask_raw(cases[i][0])), "error"), cases[i][1]);
    assert_contains(ask_raw(scratch_text("%300000s", "")), "too long");
}

static void clients_are_limited_and_may_vanish(void **state)
{
    (void)state;
    int idle[128];
    for (size_t i = 0; i < COUNT_OF(idle); i++)
        idle[i] = connect_raw();
    assert_contains(ask_raw("{\"command\":\"status\"}\n"), "too many control connections");
    for (size_t i = 0; i < COUNT_OF(idle); i++) {
        static const char *const requests[] = { "{\"command\":\"jobs\"}\n", "{\"comm",
                                                "{\"command\":\"resolve\",\"name\":\"lun:2\"}\n" };
        send(idle[i], requests[i % 3], strlen(requests[i % 3]), MSG_NOSIGNAL);
        close(idle[i]);
    }
    WAIT_UNTIL(XCOPYCTL(daemon_, "status").status == 0);
}

static void a_lack_of_descriptors_delays_clients_and_no_host(void **state)
{
    (void)state;
    static const char request[] = "{\"command\":\"status\"}\n";
    struct initiator *host = host_connect(daemon_->port, daemon_->name, NULL);
    initiator_clear_attentions(host, 0);
    pid_t pid = daemon_->child->pid;
    struct rlimit files;
    assert_int_equal(prlimit(pid, RLIMIT_NOFILE, NULL, &files), 0);
    assert_int_equal(prlimit(pid, RLIMIT_NOFILE, &(struct rlimit){ 3, files.rlim_max }, NULL), 0);

    int fd = connect_raw();
    send(fd, request, strlen(request), MSG_NOSIGNAL);
    WAIT_UNTIL(strstr(xcopyd_log(daemon_), "cannot accept a control connection"));
    assert_scsi_good(initiator_run(host, &(struct initiator_command){ .cdb = { 0 } }));

    assert_int_equal(prlimit(pid, RLIMIT_NOFILE, &files, NULL), 0);
    char answer[64] = "";
    assert_true(recv(fd, answer, sizeof(answer) - 1, 0) > 0);
    assert_contains(answer, "result");
    close(fd);
    initiator_logout(host);
}

static void luns_and_ports_are_listed(void **state)
{
    (void)state;
    const json_t *luns = XCOPYCTL_JSON(daemon_, "luns");
    assert_int_equal(json_array_size(luns), 3);
    const json_t *lun = json_array_get(luns, 1);
    assert_string_equal(json_text_at(lun, "device"), disk.url);
    assert_int_equal(json_count_at(lun, "size_bytes"), MIB);
    assert_true(json_flag_at(lun, "ready") && json_flag_at(lun, "read_only"));
    assert_contains(json_text_at(json_array_get(luns, 2), "problem"), array->name);
    const char *text = XCOPYCTL_OK(daemon_, "luns");
    assert_contains(text, "ready, read-only  1.0 MiB  512    naa.6");
    assert_contains(text, "not ready");

    const json_t *ports = XCOPYCTL_JSON(daemon_, "ports");
    assert_string_equal(json_text_at(json_array_get(ports, 0), "address"), daemon_->portal);
    assert_int_equal(json_count_at(json_array_get(ports, 1), "port"), 7);
    text = XCOPYCTL_OK(daemon_, "ports");
    assert_contains(text, "iqn.2026-12.org.example:seven");
    assert_contains(text, "alpha");
}

static void sessions_and_their_aliases_are_listed(void **state)
{
    (void)state;
    /* More than a page of them, each for the name "iqn.\"a". */
    enum {
        COUNT = 450,
        ENTRY_LEN = 24,
        LIST_LEN = 8 + COUNT * ENTRY_LEN
    };
    uint8_t *list = scratch_alloc(LIST_LEN);
    for (size_t i = 0; i < COUNT; i++) {
        uint8_t *entry = list + 8 + i * ENTRY_LEN;
        initiator_put(entry, 8, UINT64_MAX - COUNT + 1 + i);
        entry[8] = 5;
        entry[15] = 8;
        memcpy(entry + 16, "iqn.\"a", 7);
    }
    struct initiator *host = host_connect(daemon_->port, daemon_->name, NULL);
    initiator_clear_attentions(host, 0);
    assert_scsi_good(initiator_run(
        host,
        &(struct initiator_command){ .cdb = { 0xa4, 0x0b, [8] = LIST_LEN >> 8, LIST_LEN & 0xff },
                                     .out = list,
                                     .out_len = LIST_LEN }));

    const json_t *aliases = XCOPYCTL_JSON(daemon_, "aliases");
    assert_int_equal(json_array_size(aliases), COUNT);
    const json_t *last = json_array_get(aliases, COUNT - 1);
    assert_string_equal(json_text_at(last, "alias"), "0xffffffffffffffff");
    assert_contains(json_text_at(last, "designation"), "iqn.\"a");
    assert_contains(XCOPYCTL_OK(daemon_, "aliases"), INITIATOR_DEFAULT_NAME);
    assert_contains(XCOPYCTL_OK(daemon_, "status"), INITIATOR_DEFAULT_NAME);
    const json_t *status = XCOPYCTL_JSON(daemon_, "status");
    assert_int_equal(json_count_at(status, "pid"), daemon_->child->pid);
    assert_int_equal(json_count_at(status, "luns_ready"), 2);

    initiator_logout(host);
    assert_int_equal(json_array_size(XCOPYCTL_JSON(daemon_, "aliases")), 0);
}

static void resolve_shows_each_source_and_the_choice(void **state)
{
    (void)state;
    struct tgt_lun fresh = new_lun(array, 2 * MIB, 0);
    const char *stale = scratch_text("127.0.0.1:%u", free_port());
    const char *name = scratch_text("iscsi://%s/%s/%u", stale, array->name, fresh.number);
    const json_t *result = XCOPYCTL_JSON(daemon_, "resolve", name);
    assert_int_equal(json_count_at(result, "port"), 7);
    assert_string_equal(json_text_at(result, "path"), array->portal);
    assert_int_equal(json_count_at(result, "size_bytes"), 2 * MIB);

    const json_t *step = json_array_get(json_object_get(result, "steps"), 0);
    assert_contains(json_text_at(step, "answer"), "127.0.0.1");
    assert_contains(XCOPYCTL_OK(daemon_, "resolve", array->name), array->portal);
    assert_contains(XCOPYCTL_OK(daemon_, "resolve", "lun:1"), "1.0 MiB");

    struct output output = XCOPYCTL(
        daemon_, "resolve", scratch_text("iscsi://%s/iqn.2026-12.org.example:none/1", stale));
    assert_fails(output, 1, "iqn.2026-12.org.example:none");
    assert_contains(output.out, stale);
    assert_contains(output.out, array->portal);
}

/* Every line is a comment or a sample, by the grammar of Prometheus's text format. */
static void assert_prometheus(const char *text)
{
#define LABEL "[a-z_]+=\"([^\"\\\\]|\\\\[\\\\\"n])*\""
    regex_t line;
    assert_int_equal(regcomp(&line,
                             "^(# HELP [a-z_]+ .+|# TYPE [a-z_]+ (counter|gauge)|"
                             "xcopyd_[a-z_]+(\\{" LABEL "(," LABEL ")*\\})? [0-9]+)$",
                             REG_EXTENDED | REG_NOSUB),
                     0);
    for (; *text; text = strchr(text, '\n') + 1) {
        if (regexec(&line, first_line(text), 0, NULL, 0) != 0)
            fixture_fail("not Prometheus text: %s", first_line(text));
    }
    regfree(&line);
}

static void metrics_count_copies(void **state)
{
    (void)state;
    static const char last_failure[] = "\nxcopyd_job_last_failure_timestamp_seconds ";
    time_t began = time(NULL);
    XCOPYCTL_OK(daemon_, "copy", "lun:1", scratch_path("counted"));
    assert_contains(XCOPYCTL_OK(daemon_, "metrics"), scratch_text("%s0\n", last_failure));
    assert_int_equal(XCOPYCTL(daemon_, "copy", scratch_path("counted"), "lun:1").status, 1);
    const char *text = XCOPYCTL_OK(daemon_, "metrics");
    assert_prometheus(text);
    assert_contains(text, "\nxcopyd_copies_total{result=\"done\"} 1\n");
    assert_contains(text, "\nxcopyd_copies_total{result=\"failed\"} 1\n");
    assert_in_range(strtoull(strstr(text, last_failure) + strlen(last_failure), NULL, 10), began,
                    time(NULL) + 1);
    assert_contains(text, "\nxcopyd_copied_bytes_total{method=\"read_write\"} 1048576\n");
    assert_contains(text,
                    scratch_text("\nxcopyd_lun_ready{lun=\"1\",device=\"%s\"} 1\n", disk.url));
    assert_true(json_is_array(XCOPYCTL_JSON(daemon_, "metrics")));
}

static void hostile_names_stay_text(void **state)
{
    (void)state;
    const char *path = scratch_path("%s", HOSTILE);
    const char *id = DETACH(daemon_, "copy", "lun:1", path, "--rate=4K");
    XCOPYCTL_OK(daemon_, "pause", id);
    assert_string_equal(json_text_at(job_entry(daemon_, id), "destination"),
                        scratch_path("%s", HOSTILE_SHOWN));
    assert_contains(XCOPYCTL_OK(daemon_, "jobs"), HOSTILE_SHOWN);
    const char *metrics = XCOPYCTL_OK(daemon_, "metrics");
    assert_prometheus(metrics);
    assert_contains(metrics, "a\\\"b\\\\c\\\\x0a\\\\x1b[31m");
    assert_fails(XCOPYCTL(daemon_, "copy", "lun:1", path), 1, HOSTILE_SHOWN);
    assert_fails(XCOPYCTL(daemon_, HOSTILE), 2, HOSTILE_SHOWN);
    assert_lacks(xcopyd_log(daemon_), "\033");

    /* The saved job has the name byte for byte. */
    xcopyd_restart(daemon_);
    XCOPYCTL_OK(daemon_, "resume", id, "--rate=1G");
    XCOPYCTL_OK(daemon_, "wait", id);
    assert_image_pattern(path, 0, MIB, SOURCE_SEED, 0);
}

static void a_long_history_is_paged_and_keeps_unfinished_jobs_in_view(void **state)
{
    (void)state;
    const char *id = DETACH(daemon_, "copy", "lun:1", scratch_path("old-and-slow"), "--rate=1K");
    size_t before = json_array_size(XCOPYCTL_JSON(daemon_, "jobs"));
    struct initiator *host = host_connect(daemon_->port, daemon_->name, NULL);
    initiator_clear_attentions(host, 0);
    /* One block from an alias that is not set, to itself. */
    const uint8_t list[76] = {
        [1] = 0x18, [3] = 32, [11] = 28, [16] = 0xe6, [48] = 2, [51] = 24, [59] = 1
    };
    for (int i = 0; i < 450; i++)
        assert_scsi_sense(
            initiator_run(host, &(struct initiator_command){ .cdb = { 0x83, [13] = 76 },
                                                             .out = list,
                                                             .out_len = 76 }),
            0x0a, 0x0d02);
    initiator_logout(host);

    const json_t *entries = XCOPYCTL_JSON(daemon_, "jobs");
    assert_int_equal(json_array_size(entries), before + 450);
    for (size_t i = 0; i < json_array_size(entries); i++)
        assert_int_equal(json_count_at(json_array_get(entries, i), "id"), i + 1);
    const char *text = XCOPYCTL_OK(daemon_, "jobs");
    assert_contains(text, "old-and-slow");
    assert_lacks(text, "counted");
    assert_contains(XCOPYCTL_OK(daemon_, "jobs", "--all"), "counted");
    XCOPYCTL_OK(daemon_, "cancel", id);
}

static void reload_says_whether_it_worked(void **state)
{
    (void)state;
    xcopyd_configure(daemon_, "%sno_such_key = 1\n", configuration);
    assert_fails(XCOPYCTL(daemon_, "reload"), 2, "no_such_key");
    xcopyd_configure(daemon_, "%s[lun 3]\ndevice = %s\n", configuration, new_image(MIB, 0));
    XCOPYCTL_OK(NULL, "--control", daemon_->control_path, "reload");
    assert_int_equal(json_array_size(XCOPYCTL_JSON(daemon_, "luns")), 4);
}

static void lingering_clients_are_answered_or_may_vanish(void **state)
{
    (void)state;
    const char *id = DETACH(daemon_, "copy", "--rate", "1K", disk.url, scratch_path("slow.img"));
    const char *request = scratch_text("{\"command\":\"job\",\"id\":%s,\"linger\":true}\n", id);
    int clients[60];
    assert_contains(ask_raw(request), "\"running\"");
    for (size_t i = 0; i < COUNT_OF(clients); i++)
        assert_true(send(clients[i] = connect_raw(), request, strlen(request), 0) > 0);
    for (size_t i = 0; i < COUNT_OF(clients); i += 2)
        close(clients[i]);
    XCOPYCTL_OK(daemon_, "cancel", id);
    for (size_t i = 1; i < COUNT_OF(clients); i += 2) {
        char answer[4096] = "";
        assert_true(recv(clients[i], answer, sizeof(answer) - 1, 0) > 0);
        assert_contains(answer, "{\"result\":");
        close(clients[i]);
    }
    assert_contains(ask_raw(request), "\"cancelled\"");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(only_the_daemons_user_and_group_may_connect),
        cmocka_unit_test(bad_requests_get_an_error),
        cmocka_unit_test(clients_are_limited_and_may_vanish),
        cmocka_unit_test(a_lack_of_descriptors_delays_clients_and_no_host),
        cmocka_unit_test(luns_and_ports_are_listed),
        cmocka_unit_test(sessions_and_their_aliases_are_listed),
        cmocka_unit_test(resolve_shows_each_source_and_the_choice),
        cmocka_unit_test(metrics_count_copies),
        cmocka_unit_test(hostile_names_stay_text),
        cmocka_unit_test(a_long_history_is_paged_and_keeps_unfinished_jobs_in_view),
        cmocka_unit_test(reload_says_whether_it_worked),
        cmocka_unit_test(lingering_clients_are_answered_or_may_vanish),
    };
    return cmocka_run_group_tests(tests, set_up, tear_down);
}
