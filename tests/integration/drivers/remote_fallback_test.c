/* Arrays that refuse the fast way, and arrays that are administered while we use them. */
#include "tests/integration/drivers/scripted_rig.h"
#include "tests/lib/host/host.h"

#define WRITE_SAME BYTES(0x93)
#define MAP BYTES(0x9e, 0x12)

static const uint32_t refusals[] = { 0x052000, 0x052400, 0x052600, 0x044400, 0x0b0000, 0x098000 };

static char logged[4096];

static void keep_message(enum log_level level, const struct call_site *site, const char *message)
{
    (void)level;
    (void)site;
    text_append(logged, sizeof(logged), "%s\n", message);
}

static void zeros_are_written_where_a_granule_is_not_whole(void **state)
{
    (void)state;
    /* Granules of 128 blocks, of which one begins at block 7. */
    ALWAYS(PAGE(0xb0),
           .data = BYTES(0, 0xb0, 0, 40, [10] = 2, [31] = 128, 0x80, 0, 0, 7, [43] = 0));
    struct device *device = open_scripted();
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 100, .blocks = 300));
    assert_int_equal(count_of(0x93), 1);
    assert_last_cdb(BYTES(0x93, 0x08, [9] = 135, 0, 0, 1, 0));
    assert_int_equal(count_of(0x8a), 2);
    assert_last_cdb(BYTES(0x8a, [8] = 1, 135, 0, 0, 0, 9));
    assert_disk(0, 100, 1);
    assert_disk(100, 300, 0);
    assert_disk(400, 100, 1);

    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 519, .blocks = 129));
    assert_memory_equal(scripted_seen(array, 0x42).data + 8, "\0\0\0\0\0\0\x02\x07\0\0\0\x80", 12);
    assert_disk(647, 1, 0);
    assert_disk(648, 1, 1);
    device_unref(device);
}

static void any_refusal_of_write_same_leads_to_writes(void **state)
{
    (void)state;
    for (unsigned i = 0; i < COUNT_OF(refusals); i++) {
        uint64_t at = 100 * (uint64_t)i;
        ALWAYS(WRITE_SAME, .sense_code = refusals[i]);
        struct device *device = open_at(TARGET, portal, i);
        assert_done(PERFORM(device, .op = IO_ZERO, .lba = at, .blocks = 50));
        assert_disk(at, 50, 0);
        assert_disk(at + 50, 50, 1);
        device_unref(device);
    }
}

static void a_refusal_is_remembered_and_logged_once(void **state)
{
    (void)state;
    log_set_level(LEVEL_INFO);
    log_set_sink(keep_message);
    ALWAYS(WRITE_SAME, .sense_code = 0x044400);
    for (int i = 0; i < 3; i++) {
        struct device *device = open_scripted();
        assert_done(PERFORM(device, .op = IO_ZERO, .blocks = 2000));
        remote_doubt(device);
        assert_reads(device, 0, 8, 0);
        device_unref(device);
    }
    log_set_sink(NULL);
    assert_int_equal(count_of(0x93), 1);
    assert_string_equal(logged,
                        scratch_text("iscsi://%s/" TARGET "/1 refuses WRITE SAME with hardware "
                                     "error: internal failure (04/44/00); writing zeros\n",
                                     portal));
}

static void a_real_error_still_fails(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(WRITE_SAME, .sense_code = 0x072707);
    assert_sense(PERFORM(device, .op = IO_ZERO, .blocks = 8), 7, 0x2707);
    ONCE(WRITE_SAME, .sense_code = 0x030c00);
    assert_sense(PERFORM(device, .op = IO_ZERO, .blocks = 8), 3, 0x0c00);
    ONCE(BYTES(0x35), .sense_code = 0x044400);
    assert_sense(PERFORM(device, .op = IO_FLUSH), 4, 0x4400);

    /* When the plain way fails too, the fast one was not to blame. */
    ONCE(WRITE_SAME, .sense_code = 0x044400);
    ONCE(WRITE, .sense_code = 0x044400);
    assert_sense(PERFORM(device, .op = IO_ZERO, .blocks = 8), 4, 0x4400);
    assert_done(PERFORM(device, .op = IO_ZERO, .blocks = 8));
    assert_int_equal(count_of(0x93), 4);
    assert_int_equal(count_of(0x8a), 1);
    device_unref(device);
}

static void a_limit_that_is_not_stated_is_found(void **state)
{
    (void)state;
    ALWAYS(PAGE(0xb0), .sense_code = 0x052400);
    struct device *device = open_scripted();
    assert_done(await(submit_write(device, 5, 3000, 2)));
    assert_int_equal(count_of(0x8a), 2 + 6);
    assert_disk(0, 5, 1);
    assert_reads(device, 5, 3000, 2);
    assert_int_equal(count_of(0x88), 6);

    /* An error at a size that has worked is not about the size. */
    ONCE(READ, .sense_code = 0x044400);
    assert_sense(await(submit_read(device, 0, 512)), 4, 0x4400);

    ALWAYS(BYTES(0x93, 0x08, [12] = 0x40), .sense_code = 0x052400);
    assert_done(PERFORM(device, .op = IO_ZERO, .blocks = 0x4000));
    assert_last_cdb(BYTES(0x93, 0x08, [8] = 0x20, 0, 0, 0, 0x20, 0));
    assert_disk(0, 0x4000, 0);
    device_unref(device);
}

static void fua_long_commands_and_flushes_have_plainer_forms(void **state)
{
    (void)state;
    uint8_t data[BLOCK] = { 0 };
    struct io write = { .op = IO_WRITE, .lba = 3, .blocks = 1, .data = data, .fua = true };
    struct device *device = open_scripted();
    ALWAYS(BYTES(0x8a, 0x08), .sense_code = 0x044400);
    assert_done(perform(device, write));
    assert_last_cdb(BYTES(0x8a, 0));
    assert_int_equal(count_of(0x35), 1);

    ALWAYS(WRITE, .sense_code = 0x052000);
    ALWAYS(BYTES(0x35), .sense_code = 0x052400);
    ALWAYS(BYTES(0x91), .status = STATUS_GOOD);
    write.lba = 4;
    assert_done(perform(device, write));
    assert_last_cdb(BYTES(0x2a, 0, 0, 0, 0, 4, 0, 0, 1, 0));
    assert_int_equal(count_of(0x91), 1);
    assert_disk(3, 2, 0);
    assert_done(PERFORM(device, .op = IO_FLUSH));
    assert_int_equal(count_of(0x35), 2);
    assert_int_equal(count_of(0x91), 2);
    device_unref(device);
}

static void maps_and_unmaps_are_done_without(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    unsigned before = count_of(0x9e);
    ALWAYS(MAP, .sense_code = 0x044400);
    assert_string_equal(map_of(device, 0, 100), "+100");
    assert_string_equal(map_of(device, 0, 100), "+100");
    assert_int_equal(count_of(0x9e), before + 1);

    ALWAYS(BYTES(0x42), .sense_code = 0x044400);
    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 8, .blocks = 8));
    assert_last_cdb(BYTES(0x93, 0x08, [9] = 8, 0, 0, 0, 8));
    assert_disk(8, 8, 0);
    ALWAYS(WRITE_SAME, .sense_code = 0x044400);
    assert_int_equal(PERFORM(device, .op = IO_UNMAP, .blocks = 8)->fault, FAULT_UNSUPPORTED);
    assert_int_equal(count_of(0x42), 1);
    device_unref(device);
}

static void no_optional_question_fails_an_opening(void **state)
{
    (void)state;
    const struct view questions[] = { PAGE(0x00), PAGE(0x80), PAGE(0x83),  PAGE(0xb0),
                                      PAGE(0xb2), CAPACITY,   BYTES(0x1a), BYTES(0xa3) };
    unsigned lun = 0;
    for (size_t i = 0; i < COUNT_OF(questions); i++) {
        for (size_t j = 0; j < COUNT_OF(refusals); j++) {
            ALWAYS(questions[i], .sense_code = refusals[j]);
            struct device *device = open_at(TARGET, portal, lun++);
            assert_reads(device, 9, 8, 1);
            device_unref(device);
            scripted_clear(array);
        }
    }
    ONCE(PAGE(0x83), .sense_code = 0x044400);
    struct device *device = open_at(TARGET, portal, lun);
    assert_int_equal(device->info.identity.designator_count, 1);
    device_unref(device);
}

static void a_new_designator_or_limit_costs_nothing(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ALWAYS(PAGE(0x83),
           .data = BYTES(0, 0x83, 0, 17, 2, 1, 0, 1, 'a', 1, 3, 0, 8, 0x50, 1, 2, 3, 4, 5, 6, 7));
    ALWAYS(PAGE(0xb0), .data = BYTES(0, 0xb0, 0, 8, [11] = 24));
    ONCE(WRITE, .sense_code = 0x063f03);
    assert_done(await(submit_write(device, 0x100, 50, 2)));
    assert_int_equal(count_of(0x8a), 1 + 3);
    assert_disk(0x100, 50, 2);
    assert_disk(0x132, 1, 1);
    assert_int_equal(device->interruptions, 0);
    device_unref(device);
}

static void a_disk_that_says_it_grew_is_used_on(void **state)
{
    (void)state;
    struct device *device = open_scripted(), *idle = open_scripted();
    ALWAYS(CAPACITY, .data = BYTES([5] = 2, 0xff, 0xff, [10] = 2, [14] = 0xc0, 0));
    ONCE(WRITE, .sense_code = 0x062a09);
    assert_done(await(submit_write(device, 0, 8, 2)));
    assert_int_equal(device->interruptions, 0);
    assert_int_equal(device->info.blocks, 0x20000);
    ONCE(READ, .act = ACT_RUN_AND_DROP);
    assert_reads(idle, 0, 8, 2);
    device_unref(device);
    device_unref(idle);
    device = open_scripted();
    assert_int_equal(device->info.blocks, 0x30000);
    device_unref(device);
}

static void an_exported_lun_grows_with_its_disk(void **state)
{
    (void)state;
    uint8_t data[BLOCK];
    struct xcopyd *xcopyd = xcopyd_start(
        "[daemon]\ndevice_timeout = 2\n[lun 1]\ndevice = iscsi://%s/" TARGET "/1\n", portal);
    struct initiator *host = host_login(xcopyd, NULL);
    ALWAYS(CAPACITY, .data = BYTES([5] = 2, 0xff, 0xff, [10] = 2, [14] = 0xc0, 0));
    ONCE(READ, .sense_code = 0x062a09);
    RUN(host, 1, READ_16(0, 1), IN(data, sizeof(data)));
    xcopyd_wait_for_log(xcopyd, "96.0 MiB");
    assert_scsi_sense(RUN(host, 1, READ_16(0, 1), IN(data, sizeof(data))), 6, 0x2a09);
    initiator_close(host);
    xcopyd_stop(xcopyd);
}

static void refused_logins_name_their_remedy(void **state)
{
    (void)state;
    const struct {
        struct scripted_portal portal;
        struct chap chap;
        const char *words;
    } cases[] = {
        { { .login_status = 0x0202 }, .words = "add iqn.2026-12.org.example:tester to its access" },
        { { .login_status = 0x0200 }, .words = "demands data digests" },
        { { .login_status = 0x0201 }, { "us", "our-own-secret" }, "sent no CHAP challenge" },
        { .words = "does not allow header digests" },
    };
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        struct route route = route_to(TARGET, scripted_listen(array, cases[i].portal));
        route.chap = cases[i].chap;
        route.header_digest = cases[i].portal.login_status == 0;
        assert_contains(try_open(&route, 1, 1).result.errmsg.text, cases[i].words);
    }
}

static void word_of_other_luns_repeats_no_write(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    struct request *requests[8];
    ONCE(WRITE, .sense_code = 0x063f0e);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        requests[i] = submit_write(device, 8 * i, 8, 2);
    for (size_t i = 0; i < COUNT_OF(requests); i++)
        assert_done(await(requests[i]));
    assert_int_equal(count_of(0x8a), 1 + COUNT_OF(requests));
    assert_disk(0, 64, 2);

    ONCE(WRITE, .times = 40, .sense_code = 0x063f0e);
    ONCE(INQUIRY, .times = 40, .sense_code = 0x063f0e);
    assert_done(await(submit_write(device, 0, 8, 3)));
    assert_int_equal(device->interruptions, 0);

    /* GOOD from a disk that turns out to be another one does not count. */
    ALWAYS(PAGE(0x80), .data = BYTES(0, 0x80, 0, 1, '7'));
    ONCE(READ, .sense_code = 0x063f0e);
    struct request *first = submit_read(device, 0, 1), *second = submit_read(device, 1, 1);
    assert_int_equal(await(first)->fault, FAULT_STALE);
    assert_int_equal(await(second)->fault, FAULT_STALE);
    device_unref(device);
}

static void a_lun_is_addressed_as_the_target_lists_it(void **state)
{
    (void)state;
    struct route route = route_to(TARGET, portal);
    ALWAYS(BYTES(0xa0), .data = BYTES([3] = 32, [8] = 0x01, 0x00, [16] = 0x41, 0x01, [24] = 0x01,
                                      0x02, [32] = 0x41, 0x02, [39] = 0));
    for (unsigned number = 256; number <= 257; number++) {
        struct device *device = open_at(TARGET, portal, number);
        assert_reads(device, 0, 1, 1);
        assert_int_equal(scripted_seen(array, 0x88).lun, number == 256 ? 0x0100 : 0x4101);
        assert_contains(device->info.name, scratch_text("/%u", number));
        device_unref(device);
    }
    assert_contains(try_open(&route, 1, 258).result.errmsg.text, "two LUNs");
    assert_contains(try_open(&route, 1, 259).result.errmsg.text, "it shows LUN 256, 257, 258, 258");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPTED_TEST(zeros_are_written_where_a_granule_is_not_whole),
        SCRIPTED_TEST(any_refusal_of_write_same_leads_to_writes),
        SCRIPTED_TEST(a_refusal_is_remembered_and_logged_once),
        SCRIPTED_TEST(a_real_error_still_fails),
        SCRIPTED_TEST(a_limit_that_is_not_stated_is_found),
        SCRIPTED_TEST(fua_long_commands_and_flushes_have_plainer_forms),
        SCRIPTED_TEST(maps_and_unmaps_are_done_without),
        SCRIPTED_TEST(no_optional_question_fails_an_opening),
        SCRIPTED_TEST(a_new_designator_or_limit_costs_nothing),
        SCRIPTED_TEST(a_disk_that_says_it_grew_is_used_on),
        SCRIPTED_TEST(an_exported_lun_grows_with_its_disk),
        SCRIPTED_TEST(refused_logins_name_their_remedy),
        SCRIPTED_TEST(word_of_other_luns_repeats_no_write),
        SCRIPTED_TEST(a_lun_is_addressed_as_the_target_lists_it),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
