/* The commands that the driver sends, and what it makes of odd or senseless answers. */
#include "tests/integration/drivers/scripted_rig.h"

static void senseless_descriptions_fail_the_opening(void **state)
{
    (void)state;
    const struct {
        struct view cdb, data;
        const char *words;
    } cases[] = {
        { INQUIRY, BYTES(0, 0, 6), "INQUIRY" },
        { PAGE(0x83), BYTES(0, 0x80, 0, 0), "83h" },
        { PAGE(0x83), BYTES(0, 0x83, 0xff, 0xff, 1, 3, 0, 0), "83h" },
        { PAGE(0x83), BYTES(0, 0x83, 0, 6, 1, 3, 0, 8, 0x50, 1), "83h" },
        { PAGE(0xb0), BYTES(0, 0xb0, 0, 60, 0), "B0h" },
        { CAPACITY, BYTES(0, 0, 0, 0, 0, 0, 0, 9, 0, 0, 2, 0), "CAPACITY" },
        { CAPACITY, BYTES([7] = 9, [15] = 0), "CAPACITY" },
        { CAPACITY, BYTES([7] = 9, 0x80, [15] = 0), "CAPACITY" },
        { CAPACITY, BYTES(255, 255, 255, 255, 255, 255, 255, 255, 0, 0, 2, [15] = 0), "CAPACITY" },
    };
    struct route route = route_to(TARGET, portal);
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        ALWAYS(cases[i].cdb, .data = cases[i].data);
        struct opening opening = try_open(&route, 1, 1);
        assert_int_equal(opening.result.failure, REMOTE_BAD_UNIT);
        assert_contains(opening.result.errmsg.text, cases[i].words);
        scripted_clear(array);
    }
    device_unref(open_scripted());
    assert_int_equal(scripted_logins(array), 1);
}

static void a_disk_that_is_not_ready_says_why(void **state)
{
    (void)state;
    struct route route = route_to(TARGET, portal);
    ONCE(BYTES(0x00), .sense_code = 0x023a00);
    assert_contains(try_open(&route, 1, 1).result.errmsg.text, "(02/3A/00)");
    ALWAYS(BYTES(0x00), .sense_code = 0x062900);
    assert_int_equal(try_open(&route, 1, 1).result.failure, REMOTE_BAD_UNIT);
    scripted_clear(array);
    ONCE(BYTES(0x00), .times = 2, .sense_code = 0x020401);
    device_unref(open_scripted());
}

static void a_long_identification_page_is_read_whole(void **state)
{
    (void)state;
    ALWAYS(PAGE(0x83), .data = BYTES(0, 0x83, 0x01, 0x0a, 3, 0x18, 0, 250, [258] = 1, 2, 0, 8,
                                     0xee, [269] = 0x77));
    struct device *device = open_scripted();
    assert_int_equal(device->info.identity.designator_count, 1);
    assert_memory_equal(device->info.identity.designators[0].value, "\xee\0\0\0\0\0\0\x77", 8);
    device_unref(device);
}

static void the_transfer_limit_is_honoured(void **state)
{
    (void)state;
    ALWAYS(PAGE(0xb0), .data = BYTES(0, 0xb0, 0, 8, [11] = 24));
    struct device *device = open_scripted();
    assert_done(await(submit_write(device, 0x100, 50, 2)));
    assert_int_equal(count_of(0x8a), 3);
    assert_last_cdb(BYTES(0x8a, 0, 0, 0, 0, 0, 0, 0, 0x01, 0x30, 0, 0, 0, 2, 0, 0));
    assert_disk(0xff, 1, 1);
    assert_disk(0x100, 50, 2);
    assert_disk(0x132, 1, 1);
    device_unref(device);
}

static void an_old_disk_gets_short_commands(void **state)
{
    (void)state;
    ALWAYS(CAPACITY, .sense_code = 0x052000);
    ALWAYS(BYTES(0x12, 1), .sense_code = 0x052400);
    ALWAYS(BYTES(0x35), .sense_code = 0x052000);
    struct device *device = open_scripted();
    assert_int_equal(device->info.blocks, SCRIPTED_BLOCKS);
    assert_reads(device, 0x102, 3, 1);
    assert_last_cdb(BYTES(0x28, 0, 0, 0, 1, 2, 0, 0, 3, 0));
    assert_done(PERFORM(device, .op = IO_FLUSH));
    device_unref(device);
}

static void fua_is_a_bit_or_else_a_flush(void **state)
{
    (void)state;
    uint8_t block[BLOCK] = { 0 };
    struct device *device = open_scripted();
    assert_done(PERFORM(device, .op = IO_WRITE, .blocks = 1, .data = block, .fua = true));
    assert_last_cdb(BYTES(0x8a, 0x08));
    assert_int_equal(count_of(0x35), 0);
    device_unref(device);

    ALWAYS(BYTES(0x1a), .data = BYTES(3, 0, 0, 0));
    device = open_at(TARGET, portal, 2);
    assert_done(PERFORM(device, .op = IO_WRITE, .blocks = 1, .data = block, .fua = true));
    assert_last_cdb(BYTES(0x8a, 0x00));
    assert_int_equal(count_of(0x35), 1);

    /* A reset before the flush may have taken the write out of the cache. */
    unsigned writes = count_of(0x8a);
    ONCE(BYTES(0x35), .sense_code = 0x062900);
    assert_done(PERFORM(device, .op = IO_WRITE, .blocks = 1, .data = block, .fua = true));
    assert_int_equal(count_of(0x8a), writes + 2);

    ONCE(BYTES(0x35), .sense_code = 0x030c00);
    assert_sense(PERFORM(device, .op = IO_WRITE, .blocks = 1, .data = block, .fua = true), 3,
                 0x0c00);
    device_unref(device);
}

static void good_with_the_wrong_amount_of_data_is_a_fault(void **state)
{
    (void)state;
    static const struct {
        enum scripted_act act;
        enum io_fault fault;
    } cases[] = { { ACT_SHORT, FAULT_UNDERRUN },
                  { ACT_SHORT_QUIET, FAULT_UNDERRUN },
                  { ACT_GAP, FAULT_UNDERRUN },
                  { ACT_OVERFLOW, FAULT_OVERRUN } };
    struct device *device = open_scripted();
    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        ONCE(READ, .act = cases[i].act);
        const struct io *io = await(submit_read(device, 0, 128));
        assert_int_equal(io->fault, cases[i].fault);
        assert_int_equal(io->done_bytes, 0);
    }
    ONCE(READ, .act = ACT_SHORT_QUIET);
    assert_int_equal(await(submit_read(device, 0, 1))->fault, FAULT_UNDERRUN);
    ONCE(WRITE, .act = ACT_SHORT);
    assert_int_equal(await(submit_write(device, 1024, 8, 2))->fault, FAULT_UNDERRUN);

    uint8_t data[2 * BLOCK] = { 0 };
    ONCE(READ, .act = ACT_FLOOD);
    assert_done(PERFORM(device, .op = IO_READ, .blocks = 1, .data = data));
    assert_pattern(data + BLOCK, BLOCK, 0, 0);
    assert_int_equal(scripted_logins(array), 2);
    device_unref(device);
}

static void the_device_s_own_answer_reaches_the_caller(void **state)
{
    (void)state;
    const struct view senses[] = {
        BYTES(0xf0, 0, 3, 0, 0, 0, 9, 10, 0, 0, 0, 0, 0x11, 0, 0, 0, 0, 0),
        BYTES(0x72, 3, 0x11, 0, 0, 0, 0, 12, 0, 10, 0x80, 0, 0, 0, 0, 0, 0, 0, 0, 9),
        BYTES(0x71, 0, 6, 0, 0, 0, 0, 10, 0, 0, 0, 0, 0x29, 0, 0, 0, 0, 0),
        BYTES(0x72, 4, 0, 0, 0, 0, 0, 255, 2, 255, 0x80),
        BYTES(0x55),
    };
    struct device *device = open_scripted();
    for (size_t i = 0; i < COUNT_OF(senses); i++) {
        ONCE(READ, .sense = senses[i]);
        const struct io *io = await(submit_read(device, 0, 16));
        assert_int_equal(io->fault, FAULT_STATUS);
        assert_int_equal(io->reply.sense_len, senses[i].len);
        assert_memory_equal(io->reply.sense, senses[i].data, senses[i].len);
    }
    ONCE(READ, .status = STATUS_CHECK_CONDITION);
    assert_int_equal(await(submit_read(device, 0, 1))->fault, FAULT_STATUS);
    ONCE(WRITE, .status = STATUS_RESERVATION_CONFLICT);
    assert_int_equal(await(submit_write(device, 0, 1, 2))->reply.status, 0x18);

    ONCE(READ, .skip = 1, .sense_code = 0x031100);
    assert_int_equal(await(submit_read(device, 0, 1200))->done_bytes, 512 * BLOCK);
    device_unref(device);
}

static void a_target_failure_is_never_good(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(WRITE, .act = ACT_TARGET_FAILURE);
    assert_done(await(submit_write(device, 8, 8, 2)));
    assert_disk(8, 8, 2);

    ONCE(XPWRITE, .act = ACT_TARGET_FAILURE);
    assert_int_equal(await(submit_xor(device, 0, 8))->fault, FAULT_UNANSWERED);
    assert_int_equal(count_of(0x51), 1);

    remote_pool_set_timeout(rig.pool, 100);
    ALWAYS(WRITE, .act = ACT_TARGET_FAILURE);
    assert_int_equal(await(submit_write(device, 8, 8, 3))->fault, FAULT_UNANSWERED);
    device_unref(device);
}

static void a_request_for_data_that_is_not_there_ends_the_connection(void **state)
{
    (void)state;
    struct device *device = open_at(
        TARGET,
        scripted_listen(array,
                        (struct scripted_portal){ .keys = KEYS("MaxRecvDataSegmentLength=512") }),
        1);
    ONCE(WRITE, .act = ACT_ASK_TOO_MUCH);
    assert_done(await(submit_write(device, 8, 1, 2)));
    assert_disk(8, 1, 2);
    ONCE(READ, .act = ACT_ASK_TOO_MUCH);
    assert_reads(device, 8, 1, 2);
    assert_int_equal(scripted_logins(array), 3);
    device_unref(device);
}

static void a_read_that_lacks_one_block_is_a_fault(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(READ, .act = ACT_PINHOLE);
    assert_int_equal(await(submit_read(device, 0, 64))->fault, FAULT_UNDERRUN);
    device_unref(device);
}

static void passing_trouble_is_ridden_out(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ONCE(WRITE, .times = 3, .status = STATUS_BUSY);
    ONCE(WRITE, .status = STATUS_TASK_SET_FULL);
    ONCE(WRITE, .status = STATUS_TASK_ABORTED);
    ONCE(WRITE, .sense_code = 0x02040a);
    ONCE(WRITE, .sense_code = 0x062a06);
    assert_done(await(submit_write(device, 8, 8, 2)));
    assert_int_equal(count_of(0x8a), 8);
    assert_disk(8, 8, 2);
    assert_int_equal(device->interruptions, 0);

    ONCE(READ, .sense_code = 0x062900);
    assert_reads(device, 8, 8, 2);
    assert_int_equal(device->interruptions, 1);

    ONCE(BYTES(0x00), .sense_code = 0x062a06);
    assert_sense(
        PERFORM(device, .op = IO_COMMAND, .command = { .cdb_len = 6, .keeps_attention = true }), 6,
        0x2a06);
    device_unref(device);
}

static void retries_have_bounds(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ALWAYS(READ, .sense_code = 0x062a06);
    assert_sense(await(submit_read(device, 0, 1)), 6, 0x2a06);
    ALWAYS(READ, .sense_code = 0x0b4700);
    assert_sense(await(submit_read(device, 0, 1)), 0xb, 0x4700);
    assert_int_equal(count_of(0x88), 17 + 4);

    ALWAYS(READ, .status = STATUS_BUSY);
    struct request *request = submit_read(device, 0, 1);
    RUN_UNTIL(count_of(0x88) > 23);
    device_cancel(&request->io);
    assert_int_equal(await(request)->fault, FAULT_CANCELLED);

    remote_pool_set_timeout(rig.pool, 1000);
    assert_int_equal(await(submit_read(device, 0, 1))->reply.status, STATUS_BUSY);
    device_unref(device);
}

static void a_changed_disk_is_never_written(void **state)
{
    (void)state;
    const struct {
        uint32_t attention;
        struct view cdb, data;
    } cases[] = {
        { 0x062a09, CAPACITY, BYTES([5] = 0, 0xff, 0xff, [10] = 2, [14] = 0xc0, 0) },
        { 0x063f0e, CAPACITY, BYTES([5] = 2, 0xff, 0xff, [10] = 2, [14] = 0xc0, 0) },
        { 0x062800, CAPACITY, BYTES([5] = 1, 0xff, 0xff, [10] = 16, [14] = 0xc0, 0) },
        { 0x063f0e, PAGE(0x83), BYTES(0, 0x83, 0, 12, 1, 3, 0, 8, 0x50, 1, 2, 3, 4, 5, 6, 8) },
        { 0x062900, PAGE(0x80), BYTES(0, 0x80, 0, 2, '4', '3') },
        { 0x063f03, CAPACITY, BYTES([5] = 1, 0xff, 0xff, [10] = 2, [14] = 0x80, 0) },
    };
    for (unsigned i = 0; i < COUNT_OF(cases); i++) {
        struct device *device = open_at(TARGET, portal, i), *twin = open_at(TARGET, portal, i);
        ALWAYS(cases[i].cdb, .data = cases[i].data);
        ONCE(WRITE, .sense_code = cases[i].attention);
        assert_int_equal(await(submit_write(device, 0, 8, 2))->fault, FAULT_STALE);
        assert_int_equal(await(submit_write(twin, 0, 8, 2))->fault, FAULT_STALE);
        assert_true(device->stale);
        assert_disk(0, 8, 1);
        device_unref(device);
        device_unref(twin);

        device = open_at(TARGET, portal, i);
        assert_done(PERFORM(device, .op = IO_FLUSH));
        device_unref(device);
        scripted_clear(array);
    }
}

static void word_of_changed_luns_counts_for_all_of_them(void **state)
{
    (void)state;
    struct device *told = open_at(TARGET, portal, 1), *other = open_at(TARGET, portal, 2);
    ONCE(READ, .sense_code = 0x063f0e);
    assert_reads(told, 0, 1, 1);
    ALWAYS(PAGE(0x80), .data = BYTES(0, 0x80, 0, 1, '7'));
    assert_int_equal(await(submit_write(other, 0, 8, 2))->fault, FAULT_STALE);

    assert_reads(told, 0, 1, 1);
    remote_doubt(told);
    assert_int_equal(await(submit_write(told, 0, 8, 2))->fault, FAULT_STALE);
    device_unref(told);
    device_unref(other);
}

static void a_reservation_that_stops_the_probe_is_reported(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    ALWAYS(CAPACITY, .status = STATUS_RESERVATION_CONFLICT);
    ALWAYS(BYTES(0x25), .status = STATUS_RESERVATION_CONFLICT);
    remote_doubt(device);
    const struct io *io = await(submit_write(device, 0, 8, 2));
    assert_int_equal(io->fault, FAULT_STATUS);
    assert_int_equal(io->reply.status, 0x18);
    struct route route = route_to(TARGET, portal);
    assert_true(try_open(&route, 1, 2).result.is_reserved);
    ALWAYS(CAPACITY, .sense_code = 0x023a00);
    assert_false(try_open(&route, 1, 2).result.is_reserved);
    scripted_clear(array);
    assert_reads(device, 0, 8, 1);
    device_unref(device);
}

static struct device *doubted;

static void doubt_on_opening(void *context, const struct remote_result *result)
{
    rig_opened(context, result);
    remote_doubt(doubted);
}

/* The opening hears of the probe first, and spoils it before the read's turn comes. */
static void a_probe_that_is_doubted_at_once_is_made_again(void **state)
{
    (void)state;
    struct route route = route_to(TARGET, portal);
    struct opening opening = { 0 };
    doubted = open_scripted();
    remote_doubt(doubted);
    remote_open(rig.pool, &route, 1, lun_from_number(1), doubt_on_opening, &opening);
    assert_reads(doubted, 0, 8, 1);
    assert_int_equal(count_of(0x00), 3);
    device_unref(opening.result.device);
    device_unref(doubted);
}

static void the_unmap_bit_needs_a_promise_of_zeros(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 2, .blocks = 0x300));
    assert_last_cdb(BYTES(0x93, 0x08, 0, 0, 0, 0, 0, 0, 0, 2, 0, 0, 3, 0, 0, 0));
    assert_done(PERFORM(device, .op = IO_UNMAP, .lba = 0x102, .blocks = 7));
    assert_last_cdb(BYTES(0x42, 0, 0, 0, 0, 0, 0, 0, 24, 0));
    assert_memory_equal(scripted_seen(array, 0x42).data,
                        "\0\x16\0\x10\0\0\0\0\0\0\0\0\0\0\x01\x02\0\0\0\x07\0\0\0\0", 24);
    device_unref(device);

    ALWAYS(CAPACITY, .data = BYTES([5] = 1, 0xff, 0xff, [10] = 2, [14] = 0x80, 0));
    ALWAYS(PAGE(0xb0), .data = BYTES(0, 0xb0, 0, 40, [10] = 2, [43] = 100));
    device = open_at(TARGET, portal, 2);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 1000, .blocks = 101));
    assert_last_cdb(BYTES(0x93, 0x00, 0, 0, 0, 0, 0, 0, 0x04, 0x4c, 0, 0, 0, 1));

    ALWAYS(BYTES(0x93), .sense_code = 0x052000);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 1500, .blocks = 30));
    assert_true(device->zero_declined);
    unsigned sent = count_of(0x93);
    assert_done(PERFORM(device, .op = IO_ZERO, .lba = 1500, .blocks = 30));
    assert_int_equal(count_of(0x93), sent);
    assert_disk(1499, 1, 1);
    assert_disk(1500, 30, 0);
    assert_disk(1530, 1, 1);
    assert_string_equal(map_of(device, 5, 100), "+100");
    device_unref(device);
}

static void a_copy_is_handed_to_an_array_that_offers_it(void **state)
{
    (void)state;
    ALWAYS(INQUIRY, .data = BYTES(0, 0, 6, 2, 31, 0x08, [35] = 0));
    ALWAYS(BYTES(0x84, 3),
           .data = BYTES([3] = 42, 1, [9] = 2, 0, 1, [17] = 0x10, [43] = 2, 0x02, 0xe4));
    struct device *source = open_at(TARGET, portal, 1), *same_naa = open_at(TARGET, portal, 2);
    ALWAYS(PAGE(0x83), .data = BYTES(0, 0x83, 0, 12, 1, 3, 0, 8, 0x50, 9, 9, 9, 9, 9, 9, 9));
    struct device *destination = open_at(TARGET, portal, 3),
                  *elsewhere = open_at(TARGET "2", portal, 3);
    assert_int_equal(device_copy_limit(destination, source), 2048);
    assert_int_equal(device_copy_limit(same_naa, source), 0);
    assert_int_equal(device_copy_limit(elsewhere, source), 0);

    struct io copy = { .op = IO_COPY, .lba = 0x405, .blocks = 0x102, .source = { source, 0x304 } };
    ONCE(BYTES(0x83), .status = STATUS_GOOD);
    assert_done(perform(destination, copy));
    assert_last_cdb(BYTES(0x83, 0, [13] = 108, 0, 0));
    static const uint8_t list[108] = {
        0, 0x18, 0, 64, [11] = 28, [16] = 0xe4, [20] = 1,    3,        0,         8, 0x50, 1,    2,
        3, 4,    5, 6,  7,         [46] = 2,    [48] = 0xe4, [52] = 1, 3,         0, 8,    0x50, 9,
        9, 9,    9, 9,  9,         9,           [78] = 2,    [80] = 2, 0,         0, 24,   0,    0,
        0, 1,    0, 0,  1,         2,           [98] = 3,    4,        [106] = 4, 5
    };
    assert_memory_equal(scripted_seen(array, 0x83).data, list, sizeof(list));

    ONCE(BYTES(0x83), .sense_code = 0x0a0d02);
    assert_int_equal(perform(destination, copy)->fault, FAULT_UNSUPPORTED);
    assert_int_equal(perform(source, copy)->fault, FAULT_UNSUPPORTED);
    assert_int_equal(count_of(0x83), 2);
    device_unref(source);
    device_unref(same_naa);
    device_unref(destination);
    device_unref(elsewhere);
}

static void xpwrite_is_repeated_only_if_it_did_not_run(void **state)
{
    (void)state;
    struct device *device = open_scripted();
    assert_true(device->info.can_xor_write);
    ONCE(XPWRITE, .status = STATUS_BUSY);
    assert_done(await(submit_xor(device, 0x102, 3)));
    assert_last_cdb(BYTES(0x51, 0, 0, 0, 1, 2, 0, 0, 3, 0));
    assert_disk(0x102, 3, 0);

    ONCE(XPWRITE, .sense_code = 0x0b4700);
    assert_sense(await(submit_xor(device, 0, 1)), 0xb, 0x4700);
    ONCE(XPWRITE, .act = ACT_RUN_AND_DROP);
    assert_int_equal(await(submit_xor(device, 8, 8))->fault, FAULT_UNANSWERED);
    assert_int_equal(scripted_logins(array), 2);
    assert_disk(8, 8, 0);
    assert_int_equal(count_of(0x51), 4);
    device_unref(device);
}

static void a_tape_is_not_written_after_it_may_have_moved(void **state)
{
    (void)state;
    uint8_t record[100] = { 0 };
    struct io write = { .op = IO_COMMAND,
                        .data = record,
                        .command = { { 0x0a, [4] = 100 }, 6, true, 100 } };
    ALWAYS(INQUIRY, .data = BYTES(1, 0x80, 6, 2, 31, [35] = 0));
    ALWAYS(BYTES(0x0a), .status = STATUS_GOOD);
    struct device *tape = open_scripted();
    assert_int_equal(count_of(0x00), 0);

    write.command.keeps_attention = true;
    ONCE(BYTES(0x0a), .sense_code = 0x062900);
    assert_done(perform(tape, write));
    write.command.keeps_attention = false;
    ONCE(BYTES(0x0a), .sense_code = 0x062900);
    assert_sense(perform(tape, write), 6, 0x2900);
    ONCE(BYTES(0x0a), .act = ACT_RUN_AND_DROP);
    assert_int_equal(perform(tape, write)->fault, FAULT_UNANSWERED);
    assert_int_equal(count_of(0x0a), 4);

    /* Nor is a reset between two copies passed over. */
    ONCE(INQUIRY, .act = ACT_RUN_AND_DROP);
    remote_doubt(tape);
    device_unref(tape);
    rig_run_for(0.01);
    tape = open_scripted();
    ONCE(BYTES(0x0a), .sense_code = 0x062900);
    assert_sense(perform(tape, write), 6, 0x2900);

    ONCE(BYTES(0x08), .data = BYTES(1, 2, 3), .sense = BYTES(0xf0, 0, 0x20, 0, 0, 0, 97, 0));
    const struct io *io = PERFORM(tape, .op = IO_COMMAND, .data = record,
                                  .command = { { 0x08, [4] = 100 }, 6, false, 100 });
    assert_int_equal(io->fault, FAULT_STATUS);
    assert_int_equal(io->done_bytes, 3);
    device_unref(tape);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        SCRIPTED_TEST(senseless_descriptions_fail_the_opening),
        SCRIPTED_TEST(a_disk_that_is_not_ready_says_why),
        SCRIPTED_TEST(a_long_identification_page_is_read_whole),
        SCRIPTED_TEST(the_transfer_limit_is_honoured),
        SCRIPTED_TEST(an_old_disk_gets_short_commands),
        SCRIPTED_TEST(fua_is_a_bit_or_else_a_flush),
        SCRIPTED_TEST(good_with_the_wrong_amount_of_data_is_a_fault),
        SCRIPTED_TEST(the_device_s_own_answer_reaches_the_caller),
        SCRIPTED_TEST(a_target_failure_is_never_good),
        SCRIPTED_TEST(a_request_for_data_that_is_not_there_ends_the_connection),
        SCRIPTED_TEST(a_read_that_lacks_one_block_is_a_fault),
        SCRIPTED_TEST(passing_trouble_is_ridden_out),
        SCRIPTED_TEST(retries_have_bounds),
        SCRIPTED_TEST(a_changed_disk_is_never_written),
        SCRIPTED_TEST(word_of_changed_luns_counts_for_all_of_them),
        SCRIPTED_TEST(a_reservation_that_stops_the_probe_is_reported),
        SCRIPTED_TEST(a_probe_that_is_doubted_at_once_is_made_again),
        SCRIPTED_TEST(the_unmap_bit_needs_a_promise_of_zeros),
        SCRIPTED_TEST(a_copy_is_handed_to_an_array_that_offers_it),
        SCRIPTED_TEST(xpwrite_is_repeated_only_if_it_did_not_run),
        SCRIPTED_TEST(a_tape_is_not_written_after_it_may_have_moved),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
