/* Who may use a token, and each way in which it ends. */
#include "tests/integration/tokens/token_cdbs.h"

#include <poll.h>
#include <unistd.h>

#define DISK_BYTES MIB

static struct xcopyd *daemon_;
static struct tgt *array;
static struct initiator *host;
static struct disk source, target, spare;

/* LUN 3 comes and goes. */
static const char *configuration(const char *lun_3)
{
    const char *text = scratch_text(
        "[array alpha]\nportal = %s\n[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n"
        "[host outsider]\ninitiator = %s\nluns = 2\n[host reader]\ninitiator = %s\nluns = 1:ro, "
        "2\n",
        array->portal, source.url, target.url, HOST_NAME("outsider"), HOST_NAME("reader"));

    for (int i = 0; i < 5; i++)
        text = scratch_text("%s[host h%d]\ninitiator = %s%d\nluns = 1, 2%s\narrays = alpha\n", text,
                            i, HOST_NAME("host"), i, lun_3 ? ", 3" : "");
    return lun_3 ? scratch_text("%s[lun 3]\ndevice = %s\n", text, lun_3) : text;
}

static int start(void **state)
{
    (void)state;
    array = tgt_start(NULL);
    source = disk_on_tgt(array, DISK_BYTES, 512, 1);
    target = disk_in_file(2, DISK_BYTES, 512, 2);
    spare = disk_in_file(3, DISK_BYTES, 512, 3);
    daemon_ = xcopyd_start("%s", configuration(spare.url));
    host = host_login(daemon_, HOST_NAME("host0"));
    return 0;
}

static int stop(void **state)
{
    (void)state;
    make_token(host, 1, RANGES({ 0, 1 })); /* a live one must not upset the shutdown */
    initiator_logout(host);
    xcopyd_stop(daemon_);
    return 0;
}

static int check_target(void **state)
{
    (void)state;
    assert_disk(&target);
    return 0;
}

static struct initiator_result use(struct initiator *by, const uint8_t *token, uint8_t flags)
{
    return host_run(by, write_using(token, 0, 2, flags, RANGES({ 9, 1 })));
}

static void assert_token_ended(const uint8_t *token, uint16_t code)
{
    assert_scsi_points(use(host, token, 0), 5, code, 16);
}

static void every_byte_of_a_token_counts(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 8 }));
    const uint8_t *twin = make_token(host, 1, RANGES({ 0, 8 }));
    uint8_t forged[512];
    size_t differing = 0;

    for (size_t at = 0; at < 512; at++) {
        memcpy(forged, token, 512);
        forged[at] ^= 0x80;
        assert_token_ended(forged, at == 6 || at == 7   ? 0x230a
                                   : at >= 8 && at < 16 ? 0x2304
                                                        : 0x2305);
        differing += at >= 96 && token[at] != twin[at];
    }
    assert_in_range(differing, 26, 32);
    assert_scsi_good(try_token(host, 2, token));
}

static void strangers_are_told_apart(void **state)
{
    (void)state;
    uint8_t made_up[512] = { 0x00, 0x80, 0x00, 0x01, 0, 0, 0x01, 0xf8 };
    struct xcopyd *other = xcopyd_start("[lun 1]\ndevice = %s\n", disk_in_file(1, MIB, 512, 9).url);
    struct initiator *there = host_login(other, NULL);

    assert_token_ended(make_token(there, 1, RANGES({ 0, 8 })), 0x2302);
    assert_token_ended(made_up, 0x2304);
    made_up[3] = 0x02;
    assert_token_ended(made_up, 0x2301);
    initiator_logout(there);
    xcopyd_stop(other);
}

static void del_tkn_ends_a_token_after_its_use(void **state)
{
    (void)state;
    uint8_t token[512];

    memcpy(token, make_token(host, 1, RANGES({ 4, 1 })), 512);
    assert_scsi_good(use(host, token, DEL_TKN));
    memcpy(model_at(&target, 9), model_at(&source, 4), 512);
    assert_token_ended(token, 0x2309);
    token[511] ^= 1;
    assert_token_ended(token, 0x2305);
}

static const uint8_t *token_with_timeout(uint8_t seconds)
{
    struct initiator_command command = populate(1, 0, RANGES({ 0, 8 }));

    list_of(command)[7] = seconds;
    return token_from(host, command);
}

/* Returns false if the machine stalled for so long that the token was right to expire. */
static bool use_keeps_a_token_alive(void)
{
    double last_use = now_s();
    const uint8_t *token = token_with_timeout(1);

    for (double made = now_s(); last_use < made + 1; poll(NULL, 0, 50)) {
        double this_use = now_s();
        struct initiator_result result = try_token(host, 2, token);
        if (result.status != 0 && now_s() >= last_use + 1)
            return false;
        assert_scsi_good(result);
        last_use = this_use;
    }
    return true;
}

static void a_token_expires_unless_it_is_used(void **state)
{
    (void)state;
    const uint8_t *idle = token_with_timeout(1), *lasting = token_with_timeout(0);

    WAIT_UNTIL(use_keeps_a_token_alive());
    assert_scsi_good(try_token(host, 2, lasting));
    assert_token_ended(idle, 0x2307);
    assert_scsi_good(host_run(host, plain_write(&source, (struct range){ 0, 1 })));
    assert_token_ended(idle, 0x2307);
}

static void only_a_write_to_its_own_ranges_cancels_a_token(void **state)
{
    (void)state;
    const uint64_t edges[] = { 10, 19, 30, 39 };

    for (size_t i = 0; i < COUNT_OF(edges); i++) {
        const uint8_t *token = make_token(host, 1, RANGES({ 30, 10 }, { 10, 10 }));
        for (uint64_t lba = 0; lba <= 40; lba += 20)
            assert_scsi_good(host_run(host, plain_write(&source, (struct range){ lba, 10 })));
        assert_scsi_good(host_run(host, plain_write(&target, (struct range){ 10, 30 })));
        assert_scsi_good(try_token(host, 2, token));
        assert_scsi_good(host_run(host, plain_write(&source, (struct range){ edges[i], 1 })));
        assert_token_ended(token, 0x2308);
    }
}

/* One block from LUN 2 to block 100 of the source, which it names by the array's address. */
static struct initiator_command copy_by_address(void)
{
    uint8_t *list = scratch_alloc(108);

    list[1] = 0x18;
    list[3] = 64;
    list[11] = 28;
    memcpy(list + 16, host_cscd(host, 2, 0).data, 32);
    memcpy(list + 48, (uint8_t[]){ 0xe5, [5] = 1, [12] = 127, 0, 0, 1, [27] = 6 }, 28);
    initiator_put(list + 48 + 22, 2, array->port);
    memcpy(list + 80, (uint8_t[]){ 0x02, 0, 0, 0x18, [7] = 1, [11] = 1, [27] = 100 }, 28);
    return (struct initiator_command){ .cdb = { 0x83, [13] = 108 }, .out = list, .out_len = 108 };
}

#define WRITER(data, len, ...)                                            \
    {                                                                     \
        .lun = 1, .cdb = { __VA_ARGS__ }, .out = (data), .out_len = (len) \
    }

static void every_kind_of_write_cancels_a_token(void **state)
{
    (void)state;
    uint8_t *data = fresh_data(1024), rebuild_list[4 + 512] = { 0 };
    memcpy(data, model_at(&source, 100), 512);
    const struct initiator_command writers[] = {
        WRITER(data, 1024, 0x89, [9] = 100, [13] = 1),                       /* COMPARE AND WRITE */
        WRITER(data, 512, 0x8a, [9] = 100, [13] = 1),                        /* WRITE (16) */
        WRITER(data, 512, 0x2e, [5] = 100, [8] = 1),                         /* WRITE AND VERIFY */
        WRITER(data, 512, 0x41, [5] = 99, [8] = 3),                          /* WRITE SAME */
        WRITER(data, 512, 0x50, [5] = 100, [8] = 1),                         /* XDWRITE */
        WRITER(data, 512, 0x51, [5] = 100, [8] = 1),                         /* XPWRITE */
        WRITER(rebuild_list, 516, 0x81, 4, [5] = 100, [9] = 1, [12] = 2, 4), /* REBUILD */
        write_using(zero_token, 0, 1, 0, RANGES({ 100, 1 })),
        write_using(make_token(host, 2, RANGES({ 0, 1 })), 0, 1, 0, RANGES({ 100, 1 })),
        copy_by_address(),
    };

    for (size_t i = 0; i < COUNT_OF(writers); i++) {
        const uint8_t *token = make_token(host, 1, RANGES({ 100, 1 }));
        assert_scsi_good(initiator_run(host, &writers[i]));
        assert_token_ended(token, 0x2308);
    }

    const uint8_t *token = make_token(host, 3, RANGES({ 100, 1 }));
    struct initiator_command unmap =
        WRITER(((uint8_t[24]){ 0, 22, 0, 16, [15] = 96, [19] = 8 }), 24, 0x42, [8] = 24);
    unmap.lun = 3;
    assert_scsi_good(initiator_run(host, &unmap));
    assert_token_ended(token, 0x2308);

    token = make_token(host, 1, RANGES({ 100, 1 }));
    XCOPYCTL_OK(daemon_, "copy", "lun:2", source.url);
    assert_token_ended(token, 0x2308);
    memcpy(source.model, target.model, DISK_BYTES);
}

static size_t times_reported(struct initiator *by, uint16_t lun, const uint8_t *token)
{
    static uint8_t reply[128 * KIB];
    struct initiator_command report = {
        .lun = lun, .cdb = { 0x84, 0x08, [11] = 2 }, .in = reply, .in_len = sizeof(reply)
    };
    struct initiator_result result = initiator_run(by, &report);
    size_t times = 0;

    assert_scsi_good(result);
    assert_int_equal(initiator_get(reply, 4), result.in_len - 4);
    assert_int_equal(result.in_len % 96, 8);
    for (size_t at = 8; at < result.in_len; at += 96)
        times += memcmp(reply + at, token, 96) == 0;
    for (size_t len = 0; len < 10; len++) {
        initiator_put(report.cdb + 10, 4, len);
        assert_int_equal(initiator_run(by, &report).in_len, min_u64(len, result.in_len));
    }
    return times;
}

static void its_user_must_have_the_right_to_read_the_source(void **state)
{
    (void)state;
    struct initiator *outsider = host_login(daemon_, HOST_NAME("outsider"));
    struct initiator *reader = host_login(daemon_, HOST_NAME("reader"));
    const uint8_t *token = make_token(host, 1, RANGES({ 33, 1 }));

    assert_scsi_sense(use(outsider, token, DEL_TKN), 0xa, 0x0d02);
    assert_int_equal(times_reported(outsider, 2, token), 0);
    assert_int_equal(times_reported(reader, 1, token), 1);
    assert_int_equal(host_run(reader, write_using(zero_token, 0, 1, 0, RANGES({ 0, 1 }))).key, 7);
    make_token(reader, 1, RANGES({ 0, 1 }));

    host_reserve(host, 1, EXCLUSIVE_ACCESS);
    assert_scsi_sense(use(reader, token, 0), 0xa, 0x0d01);
    assert_scsi_status(host_run(reader, populate(1, 0, RANGES({ 0, 1 }))), 0x18);
    host_unregister(host, 1);
    host_reserve(host, 2, WRITE_EXCLUSIVE);
    assert_scsi_status(use(reader, token, 0), 0x18);
    host_unregister(host, 2);
    assert_disk(&target);

    assert_scsi_good(use(reader, token, DEL_TKN));
    memcpy(model_at(&target, 9), model_at(&source, 33), 512);
    assert_int_equal(times_reported(reader, 1, token), 0);
    initiator_logout(outsider);
    initiator_logout(reader);
}

static void reload(const char *lun_3)
{
    xcopyd_reload(daemon_, "%s", configuration(lun_3));
    for (unsigned lun = 0; lun <= (lun_3 ? 3 : 2); lun++)
        WAIT_UNTIL(initiator_clear_attentions(host, (uint16_t)lun).status == 0);
}

static void a_token_ends_with_its_disk(void **state)
{
    (void)state;
    const uint8_t *bystander = make_token(host, 1, RANGES({ 0, 1 }));
    const uint8_t *token = make_token(host, 3, RANGES({ 0, 1 }));
    struct disk replacement = disk_in_file(3, DISK_BYTES, 512, 4);

    reload(NULL);
    reload(spare.url);
    assert_token_ended(token, 0x2308);

    token = make_token(host, 3, RANGES({ 0, 1 }));
    reload(replacement.url);
    assert_token_ended(token, 0x2308);

    token = make_token(host, 3, RANGES({ DISK_BYTES / 512 - 1, 1 }));
    assert_int_equal(truncate(replacement.path, DISK_BYTES / 2), 0);
    assert_scsi_status(use(host, token, 0), 2);
    assert_token_ended(token, 0x2308);
    assert_scsi_good(try_token(host, 2, bystander));
}

static void a_restart_forgets_every_token(void **state)
{
    (void)state;
    const uint8_t *token = make_token(host, 1, RANGES({ 0, 1 }));

    initiator_logout(host);
    xcopyd_restart(daemon_);
    host = host_login(daemon_, HOST_NAME("host0"));
    assert_token_ended(token, 0x2304);
}

static void make_many(struct initiator *by, const uint8_t **tokens, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        struct initiator_command command = populate(1, 0, RANGES({ i, 1 }));
        list_of(command)[6] = 2;
        tokens[i] = token_from(by, command);
    }
}

/* It follows the restart, so there is no token yet. */
static void new_tokens_displace_those_unused_for_longest(void **state)
{
    (void)state;
    const uint8_t *tokens[5][257];
    struct initiator *hosts[5] = { host };

    for (size_t i = 1; i < 5; i++)
        hosts[i] = host_login(daemon_, scratch_text(HOST_NAME("host%zu"), i));
    for (size_t i = 0; i < 4; i++)
        make_many(hosts[i], tokens[i], 256);

    assert_scsi_good(try_token(host, 2, tokens[1][0]));
    make_many(hosts[1], &tokens[1][256], 1);
    assert_token_ended(tokens[1][1], 0x2308);
    assert_int_equal(times_reported(host, 1, tokens[1][0]), 1);
    assert_int_equal(times_reported(host, 1, tokens[0][0]), 1);

    make_many(hosts[4], tokens[4], 1);
    assert_token_ended(tokens[0][0], 0x2308);
    assert_scsi_good(try_token(host, 2, tokens[0][1]));
    for (size_t i = 1; i < 5; i++)
        initiator_logout(hosts[i]);
}

#define TEST(name) cmocka_unit_test_teardown(name, check_target)

int main(void)
{
    const struct CMUnitTest tests[] = {
        TEST(every_byte_of_a_token_counts),
        TEST(strangers_are_told_apart),
        TEST(del_tkn_ends_a_token_after_its_use),
        TEST(a_token_expires_unless_it_is_used),
        TEST(only_a_write_to_its_own_ranges_cancels_a_token),
        TEST(every_kind_of_write_cancels_a_token),
        TEST(its_user_must_have_the_right_to_read_the_source),
        TEST(a_token_ends_with_its_disk),
        TEST(a_restart_forgets_every_token),
        TEST(new_tokens_displace_those_unused_for_longest),
    };
    return cmocka_run_group_tests(tests, start, stop);
}
