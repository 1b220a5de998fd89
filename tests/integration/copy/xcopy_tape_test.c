/* Server-free backup: a real disk, two real tapes, and an independent reader on the drives. */
#include "tests/lib/host/host.h"
#include "tests/lib/proxy/proxy.h"

#include <stdlib.h>
#include <string.h>

#define DISK_BYTES (8 * MIB)
#define RECORD 65536U
#define EXAMPLE_ORG \
    "69716e2e323032362d31322e6f72672e6578616d706c653a" /* iqn.2026-12.org.example: */
#define NO_DATA ((struct view){ 0 })

enum {
    DISKS = 1,
    TAPES,
    LENDER
};
enum {
    SOURCE_SEED = 1,
    PREFILL
};
/* The IDs in every list. */
enum {
    SOURCE,
    TARGET,
    TAPE,
    OTHER_TAPE,
    FIXED_TAPE,
    SHORT_TAPE
};

static struct tgt *disks, *tapes;
static struct tgt_lun target;
static struct proxy *to_tapes;
static struct xcopyd *xcopyd, *lender;
static struct initiator *host;
static struct initiator *drives; /* a session with the tapes' array, past the daemon */

/* The LUNs of that array. */
enum {
    DRIVE = 1,
    OTHER_DRIVE,
    SHORT_DRIVE
};

static int start_all(void **state)
{
    (void)state;
    disks = tgt_start(NULL);
    tapes = tgt_start(NULL);
    tgt_add_disk(disks, (struct tgt_disk){ .size_bytes = DISK_BYTES, .seed = SOURCE_SEED });
    target = tgt_add_disk(disks, (struct tgt_disk){ .size_bytes = DISK_BYTES });
    tgt_add_tape(tapes, 64);
    tgt_add_tape(tapes, 64);
    tgt_add_tape(tapes, 1);
    to_tapes = proxy_start(tapes->portal, 0);
    lender = xcopyd_start("[lun 1]\ndevice = @DIR@/1.img\nsize = 1M\n");
    xcopyd = xcopyd_start("[port 2]\ninitiator = iqn.2026-12.org.example:mover\n"
                          "[array disks]\nportal = %s\n[array tapes]\nportal = %s\n"
                          "[array lender]\nportal = %s\n",
                          disks->portal, proxy_portal(to_tapes), lender->portal);
    host = host_login(xcopyd, NULL);
    host_set_alias(host, 0, DISKS, disks->name, disks->port);
    host_set_alias(host, 0, TAPES, tapes->name, proxy_port(to_tapes));
    host_set_alias(host, 0, LENDER, lender->name, lender->port);
    drives = host_connect(tapes->port, tapes->name, NULL);
    initiator_clear_attentions(drives, DRIVE);
    initiator_clear_attentions(drives, OTHER_DRIVE);
    return 0;
}

static int stop_all(void **state)
{
    (void)state;
    initiator_logout(drives);
    initiator_logout(host);
    xcopyd_stop(xcopyd);
    xcopyd_stop(lender);
    proxy_stop(to_tapes);
    return 0;
}

static void rewind_tape(uint16_t tape)
{
    assert_scsi_good(host_out(drives, tape, hex("01 00*5"), NO_DATA));
}

static int start_afresh(void **state)
{
    (void)state;
    pattern_write(target.path, 0, DISK_BYTES, PREFILL);
    rewind_tape(DRIVE);
    rewind_tape(OTHER_DRIVE);
    return 0;
}

/* The tape in variable mode has PAD set. */
static struct copy_list list_of(struct view segments)
{
    struct copy_list list = { .segments = segments };
    list_add_cscd(&list, cscd_disk(DISKS, 1, 512));
    list_add_cscd(&list, cscd_disk(DISKS, 2, 512));
    list_add_cscd(&list, with_byte(cscd_tape(TAPES, 1, 0), 28, 0x04));
    list_add_cscd(&list, cscd_tape(TAPES, 2, 0));
    list_add_cscd(&list, cscd_tape(TAPES, 2, 1024));
    list_add_cscd(&list, cscd_tape(TAPES, 3, 0));
    return list;
}

static struct initiator_result run(struct view segments)
{
    struct copy_list list = list_of(segments);
    return host_run_list(host, 0, &list);
}

static struct view read_record(uint16_t tape, uint32_t size)
{
    return host_in(drives, tape, hex("08 00 %06x 00", size), size);
}

static void assert_next_is(uint16_t tape, uint8_t flags_and_key)
{
    struct view data;
    assert_int_equal(host_try_in(drives, tape, hex("08 00 000200 00"), 512, &data).sense[2] & 0x8f,
                     flags_and_key);
}

#define assert_filemark(tape) assert_next_is(tape, 0x80)
#define assert_end_of_data(tape) assert_next_is(tape, 0x08)

static void a_backup_with_headers_is_read_by_another_host_and_restored(void **state)
{
    (void)state;
    /* A header of 500 bytes shares its record with the data, and the last record is padded. */
    struct copy_list backup =
        list_of(hex("04 01 0010 0000 0002 00 010000 00000004 000001f4"
                    "00 00 0014 0000 0002 00 010000 0000 3000 0000000000000010"
                    "10 00 0008 0000 0002 00 000001"
                    "05 00 0014 0000 0002 00 000005 0005 0000 656e642e0a000000"
                    "10 00 0008 0000 0002 00 000002"));
    backup.inline_data = hex("ffffffff 48*500");
    assert_scsi_good(host_run_list(host, 0, &backup));

    rewind_tape(DRIVE);
    struct view record = read_record(DRIVE, RECORD);
    assert_hex(record.data, 500, "48*500");
    assert_pattern(record.data + 500, RECORD - 500, SOURCE_SEED, 8192);
    for (unsigned i = 1; i < 96; i++)
        assert_pattern(read_record(DRIVE, RECORD).data, RECORD, SOURCE_SEED,
                       8192 + i * RECORD - 500);
    record = read_record(DRIVE, RECORD);
    assert_pattern(record.data, 500, SOURCE_SEED, 8192 + 6 * MIB - 500);
    assert_pattern(record.data + 500, RECORD - 500, 0, 0);
    assert_filemark(DRIVE);
    assert_hex(read_record(DRIVE, 5).data, 5, "656e642e0a");
    assert_filemark(DRIVE);
    assert_filemark(DRIVE);
    assert_end_of_data(DRIVE);

    /* Hold the header, restore the blocks, drop the padding, and go on to the next file. */
    rewind_tape(DRIVE);
    assert_scsi_good(
        run(hex("07 00 0008 0002 0000 01 000000"
                "0f 01 000c 0002 0000 00 010000 000001f4"
                "01 00 0014 0002 0001 00 010000 0000 3000 0000000000000003"
                "11 00 0008 0000 0002 01 000001"
                "09 00 0018 0002 0001 00 000005 00000003 0000000000000000 0000 01ff")));
    assert_hex(host_in(host, 0, hex("84 01 00*8 00001000 0000"), 4096).data, 504,
               "000001f4 48*500");
    uint8_t around[5];
    image_read(target.path, 510, around, sizeof(around));
    assert_hex(around + 1, 3, "656e64");
    assert_pattern(around + 4, 1, PREFILL, 514);
    pattern_write(target.path, 511, 3, PREFILL);
    assert_image_copied(target.path, 1536, 6 * MIB, SOURCE_SEED, 8192, PREFILL);
}

/* The next block of hex in the manual, without its comments. */
static struct view next_example(const char **page)
{
    const char *start = strstr(*page, "```text\n") + 8;
    *page = strstr(start, "```") + 3;
    struct view bytes = { 0 };
    for (const char *line = start; *line != '`'; line = strchr(line, '\n') + 1)
        bytes = joined(bytes, hex("%.*s", (int)strcspn(line, "#\n"), line));
    return bytes;
}

static void the_worked_example_runs_as_written(void **state)
{
    (void)state;
    const char *page =
        read_text_file(scratch_text("%s/docs/reference/extended-copy.md", getenv("XCOPYD_SOURCE")));
    struct initiator *reader = host_login(xcopyd, NULL);
    struct view aliases = next_example(&page);
    assert_scsi_good(host_out(reader, 0, hex("a4 0b 00000000 00000080 0000"), aliases));
    assert_int_equal(host_in(reader, 0, hex("a3 0b 00000000 00001000 0000"), 4096).len,
                     aliases.len);
    initiator_logout(reader);

    /* Our own aliases 1 and 2 stand for the arrays of the example. */
    assert_scsi_good(host_out(host, 0, hex("83 00 00*8 00000090 0000"), next_example(&page)));
    rewind_tape(DRIVE);
    assert_memory_equal(read_record(DRIVE, RECORD).data, "BACKUP01", 8);
    for (unsigned i = 1; i < 97; i++)
        assert_pattern(read_record(DRIVE, RECORD).data, 8, SOURCE_SEED, MIB + i * RECORD - 8);
    assert_filemark(DRIVE);
}

static void the_longest_record_works_and_space_finds_it(void **state)
{
    (void)state;
    assert_scsi_good(
        run(joined(segment_to_tape(SOURCE, TAPE, 1048576, 6144, 0), segment_filemarks(TAPE, 1))));
    rewind_tape(DRIVE);
    assert_scsi_good(run(joined(hex("11 00 0008 0000 0002 00 000002"),
                                segment_from_tape(TAPE, TARGET, 1048576, 2048, 0))));
    assert_image_copied(target.path, 0, MIB, SOURCE_SEED, 2 * MIB, PREFILL);

    /* tgt has no LOCATE, and says so. */
    struct initiator_result result = run(hex("12 00 0008 0000 0002 00000000"));
    assert_scsi_sense(result, 0x0a, 0x0d01);
    assert_hex(result.sense + 19 + 12, 2, "2000");
}

static void tape_to_tape_changes_the_record_size_and_mode(void **state)
{
    (void)state;
    assert_scsi_good(host_out(drives, OTHER_DRIVE, hex("15 10 0000 0c 00"),
                              hex("00 00 10 08 00 000000 00 000400")));
    assert_scsi_good(
        run(hex("08 00 0018 0000 0002 00 002800 00019000 0000000000000001 0000 0007")));
    rewind_tape(DRIVE);
    assert_scsi_good(run(hex("03 00 0010 0002 0004 00 002800 00 000004 00019000")));
    rewind_tape(OTHER_DRIVE);
    assert_pattern(host_in(drives, OTHER_DRIVE, hex("08 01 000064 00"), 102400).data, 102400,
                   SOURCE_SEED, 519);

    rewind_tape(OTHER_DRIVE);
    assert_scsi_good(run(segment_from_tape(FIXED_TAPE, TARGET, 20, 200, 0)));
    assert_image_copied(target.path, 0, 102400, SOURCE_SEED, 519, PREFILL);
    assert_scsi_good(host_out(drives, OTHER_DRIVE, hex("15 10 0000 0c 00"),
                              hex("00 00 10 08 00 000000 00 000000")));
}

static void write_two_files(void)
{
    assert_scsi_good(run(joined(
        joined(segment_to_tape(SOURCE, TAPE, 4096, 24, 0), segment_filemarks(TAPE, 1)),
        joined(segment_to_tape(SOURCE, TAPE, 4096, 8, 24),
               joined(segment_to_tape(SOURCE, TAPE, 1024, 2, 32), segment_filemarks(TAPE, 1))))));
    rewind_tape(DRIVE);
}

static void a_tape_image_is_the_same_tape(void **state)
{
    (void)state;
    write_two_files();
    assert_scsi_good(run(hex("13 00 0008 0002 0003 00000000")));
    rewind_tape(OTHER_DRIVE);
    for (unsigned i = 0; i < 3; i++)
        assert_pattern(read_record(OTHER_DRIVE, 4096).data, 4096, SOURCE_SEED, i * 4096);
    assert_filemark(OTHER_DRIVE);
    assert_pattern(read_record(OTHER_DRIVE, 4096).data, 4096, SOURCE_SEED, 12288);
    assert_pattern(read_record(OTHER_DRIVE, 1024).data, 1024, SOURCE_SEED, 16384);
    assert_filemark(OTHER_DRIVE);
    assert_end_of_data(OTHER_DRIVE);
}

static void a_filemark_and_a_short_record_come_with_the_drive_s_sense(void **state)
{
    (void)state;
    write_two_files();
    struct initiator_result result = run(segment_from_tape(TAPE, TARGET, 4096, 64, 0));
    assert_hex(result.sense, 7, "f0 00 0a 00000028");
    assert_hex(result.sense + 8, 11, "12 00 0000 0d01 00 800050 02");
    assert_int_equal(result.sense[19 + 2], 0x80);
    assert_image_copied(target.path, 0, 12288, SOURCE_SEED, 0, PREFILL);

    result = run(segment_from_tape(TAPE, TARGET, 4096, 64, 24));
    assert_hex(result.sense, 7, "f0 00 0a 00000036");
    assert_hex(result.sense + 19, 7, "f0 00 20 00000c00");
    assert_image_copied(target.path, 0, 17408, SOURCE_SEED, 0, PREFILL);
    assert_filemark(DRIVE);
}

static void the_end_of_the_medium_gives_an_exact_residual(void **state)
{
    (void)state;
    struct initiator_result result = run(segment_to_tape(SOURCE, SHORT_TAPE, RECORD, 8192, 0));
    assert_scsi_sense(result, 0x0a, 0x0d01);
    assert_true(result.sense[0] == 0xf0 && result.sense[9] == 18 && (result.sense[19 + 2] & 0x40));
    uint64_t written = 4 * MIB - get_be32(result.sense + 3);
    initiator_clear_attentions(drives, SHORT_DRIVE);
    rewind_tape(SHORT_DRIVE);
    for (uint64_t at = 0; at < written; at += RECORD)
        assert_pattern(read_record(SHORT_DRIVE, RECORD).data, RECORD, SOURCE_SEED, at);
    assert_end_of_data(SHORT_DRIVE);
}

static void a_write_whose_answer_is_lost_is_not_sent_again(void **state)
{
    (void)state;
    assert_scsi_good(run(segment_to_tape(SOURCE, TAPE, 512, 1, 0)));
    proxy_hold(to_tapes);
    struct copy_list list = list_of(segment_to_tape(SOURCE, TAPE, 512, 4, 1));
    uint32_t tag = host_send_list(host, 0, &list);
    WAIT_UNTIL(proxy_counts(to_tapes).held_bytes > 512);
    proxy_cut(to_tapes);
    assert_scsi_sense(initiator_collect(host, tag), 0x0a, 0x0d01);
    proxy_release(to_tapes);
    rewind_tape(DRIVE);
    assert_pattern(read_record(DRIVE, 512).data, 512, SOURCE_SEED, 0);
    assert_end_of_data(DRIVE);
}

/* The array is a second xcopyd, since tgt refuses REGISTER AND MOVE. */
static void a_key_is_registered_and_a_lent_reservation_goes_back(void **state)
{
    (void)state;
    struct initiator *owner = host_login(lender, NULL);
    struct copy_list list =
        one_segment(cscd_disk(DISKS, 1, 512), cscd_disk(LENDER, 1, 512), 8, 0, 0);
    struct view copy = list.segments;
    assert_scsi_good(host_out(owner, 1, hex("5f 00 00 0000 00000018 00"), hex("00*8 11*8 00*8")));
    assert_scsi_good(host_out(owner, 1, hex("5f 01 01 0000 00000018 00"), hex("11*8 00*16")));
    assert_scsi_sense(host_run_list(host, 0, &list), 0x0a, 0x0d01);

    assert_scsi_good(
        host_out(owner, 1, hex("5f 07 00 0000 0000003c 00"),
                 hex("11*8 22*8 0000 0001 00000024 05 00 0020 " EXAMPLE_ORG "6d6f766572 000000")));
    list.segments =
        joined(hex("15 00 0040 0000 0001 22*8 11*8 0002 0001 00000024 05 00 0020 " EXAMPLE_ORG
                   "746573746572 0000"),
               copy);
    assert_scsi_good(host_run_list(host, 0, &list));
    assert_image_copied(scratch_text("%s/1.img", lender->dir), 0, 4096, SOURCE_SEED, 0, 0);
    assert_hex(host_in(owner, 1, hex("5e 01 00*5 0100 00"), 256).data + 8, 8, "11*8");
    initiator_logout(owner);

    owner = host_connect(disks->port, disks->name, NULL);
    initiator_clear_attentions(owner, 2);
    assert_scsi_good(run(hex("14 00 0018 0000 0001 00*8 22*8 00*4")));
    struct view keys = host_in(owner, 2, hex("5e 00 00*5 0100 00"), 256);
    assert_hex(keys.data + 4, keys.len - 4, "00000008 22*8");
    initiator_logout(owner);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_backup_with_headers_is_read_by_another_host_and_restored,
                                        start_afresh, NULL),
        cmocka_unit_test_setup_teardown(the_worked_example_runs_as_written, start_afresh, NULL),
        cmocka_unit_test_setup_teardown(the_longest_record_works_and_space_finds_it, start_afresh,
                                        NULL),
        cmocka_unit_test_setup_teardown(tape_to_tape_changes_the_record_size_and_mode, start_afresh,
                                        NULL),
        cmocka_unit_test_setup_teardown(a_tape_image_is_the_same_tape, start_afresh, NULL),
        cmocka_unit_test_setup_teardown(a_filemark_and_a_short_record_come_with_the_drive_s_sense,
                                        start_afresh, NULL),
        cmocka_unit_test_setup_teardown(the_end_of_the_medium_gives_an_exact_residual, start_afresh,
                                        NULL),
        cmocka_unit_test_setup_teardown(a_write_whose_answer_is_lost_is_not_sent_again,
                                        start_afresh, NULL),
        cmocka_unit_test_setup_teardown(a_key_is_registered_and_a_lent_reservation_goes_back,
                                        start_afresh, NULL),
    };
    return cmocka_run_group_tests(tests, start_all, stop_all);
}
