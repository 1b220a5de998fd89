/* What a unit says of itself: INQUIRY, its names and ports, its commands and its mode pages. */
#include "tests/integration/server/rig.h"

#include <string.h>

#define NAME "iqn.2026-12.org.example:d"
#define NAA_BYTES \
    0x60, 0x01, 0x02, 0x03, 0x04, 0x05, 0x06, 0x07, 0x08, 0x09, 0x0a, 0x0b, 0x0c, 0x0d, 0x0e, 0x0f
#define SERIAL "08090a0b0c0d0e0f6001020304050607"

static int start(void **state)
{
    (void)state;
    uint16_t second_port = free_port();

    xcopyd = xcopyd_start("[daemon]\nname = " NAME "\n[port 1]\nlisten = 127.0.0.1:@PORT@\n"
                          "[port 7]\nlisten = 127.0.0.1:%u\n"
                          "[port 8]\ninitiator = iqn.2026-12.org.example:i\n"
                          "[port 9]\nfc = 20:00:00:25:b5:00:00:0f\n"
                          "[lun 1]\ndevice = @DIR@/1\nsize = 1M\n"
                          "naa = 600102030405060708090a0b0c0d0e0f\n"
                          "[lun 300]\ndevice = @DIR@/300\nsize = 1M\nblock_size = 4096\n",
                          second_port);
    xcopyd->name = NAME;
    host = host_login(xcopyd, HOST_NAME("a"));
    other = host_connect(second_port, xcopyd->name, HOST_NAME("b"));
    initiator_clear_attentions(other, 1);
    return 0;
}

static void inquiry_announces_copies_and_several_ports(void **state)
{
    (void)state;
    uint8_t data[96];

    assert_scsi_good(RUN(host, 1, CDB(0x12, 0, 0, BE16(96)), IN(data, 96)));
    assert_bytes(data, 0x00, 0, 6, 0x12, 91, 0x18, 0x10, 0x02);
    assert_memory_equal(data + 8, "XCOPYD  Exported disk   ", 24);
    assert_bytes(data + 58, 0x00, 0xa0, 0x09, 0x60, 0x04, 0x60, 0x04, 0xc0, 0, 0);
    assert_bytes(host_vpd_page(host, 1, 0), 0, 0, 0, 9, 0, 0x80, 0x83, 0x86, 0x88, 0x8f, 0xb0, 0xb1,
                 0xb2);
    assert_bad_cdb(RUN(host, 1, CDB(0x12, 1, 0x87, BE16(96))), 0x2400, 2, WHOLE_BYTE);
    assert_bad_cdb(RUN(host, 1, CDB(0x12, 0, 0x83, BE16(96))), 0x2400, 2, WHOLE_BYTE);
}

static void lun_0_is_a_copy_manager_with_no_medium(void **state)
{
    (void)state;
    uint8_t data[8];

    assert_scsi_good(RUN(host, 0, CDB(0x12, 0, 0, BE16(8)), IN(data, 8)));
    assert_bytes(data, 0x03, 0, 6, 0x12, 91, 0x18);
    assert_bytes(host_vpd_page(host, 0, 0), 3, 0, 0, 6, 0, 0x80, 0x83, 0x86, 0x88, 0x8f);
    assert_scsi_good(host_test_unit_ready(host, 0));
    assert_scsi_sense(RUN(host, 0, READ_16(0, 1)), 5, 0x2000);
    assert_scsi_sense(RUN(host, 0, CDB(0x9e, 0x10)), 5, 0x2000);
    assert_scsi_sense(RUN(host, 0, CDB(0x12, 1, 0xb0, BE16(8))), 5, 0x2400);
}

static void a_lun_with_no_unit_says_so(void **state)
{
    (void)state;
    uint8_t data[64];

    assert_scsi_good(RUN(host, 2, CDB(0x12, 0, 0, BE16(64)), IN(data, 64)));
    assert_int_equal(data[0], 0x7f);
    assert_scsi_sense(host_test_unit_ready(host, 2), 5, 0x2500);
    assert_scsi_sense(RUN(host, 16383, CDB(0x12, 1, 0x83, BE16(64))), 5, 0x2500);
    assert_scsi_good(RUN(host, 2, CDB(0x03, [4] = 64), IN(data, 64)));
    assert_bytes(data, 0x70, 0, 5, BE32(0), 10, BE32(0), 0x25, 0);
    assert_scsi_good(RUN(host, 2, CDB(0xa0, [9] = 64), IN(data, 64)));
    assert_bytes(data, BE32(24), BE32(0), BE64(0), 0, 1, 0, 0, BE32(0), 0x41, 0x2c, 0, 0, BE32(0));
    assert_scsi_good(RUN(host, 0, CDB(0xa0, 0, 1, [9] = 64), IN(data, 64)));
    assert_bytes(data, BE32(0));
    assert_bad_cdb(RUN(host, 0, CDB(0xa0, 0, 3, [9] = 64)), 0x2400, 2, WHOLE_BYTE);
}

static void page_83h_names_unit_port_and_device(void **state)
{
    (void)state;
    const uint8_t *page = host_vpd_page(other, 1, 0x83), *first = host_vpd_page(host, 1, 0x83);

    assert_bytes(page, 0, 0x83, BE16(152), 0x01, 0x03, 0, 16, NAA_BYTES, 0x02, 0x01, 0, 40);
    assert_memory_equal(page + 28, "XCOPYD  " SERIAL, 40);
    assert_bytes(page + 68, 0x51, 0x94, 0, 4, BE32(7), 0x51, 0x95, 0, 4, BE32(1), 0x53, 0xa8, 0,
                 28);
    assert_memory_equal(page + 88, NAME "\0\0", 28);
    assert_bytes(page + 116, 0x53, 0x98, 0, 36);
    assert_memory_equal(page + 120, NAME ",t,0x0007\0", 36);
    assert_memory_equal(first, page, 68);
    assert_bytes(first + 72, BE32(1));
    assert_memory_equal(host_vpd_page(host, 1, 0x80) + 4, SERIAL, 32);
}

static void page_83h_fits_255_bytes_with_any_name(void **state)
{
    (void)state;
    static const struct {
        int name_len;
        size_t page_len;
    } cases[] = { { 74, 252 }, { 75, 164 }, { 163, 252 }, { 164, 84 }, { 223, 84 } };

    for (size_t i = 0; i < COUNT_OF(cases); i++) {
        const char *name = scratch_text("iqn.2026-12.org.example:%0*d", cases[i].name_len - 24, 0);
        struct xcopyd *named = xcopyd_start("[daemon]\nname = %s\n", name);

        named->name = name;

        struct initiator *visitor = host_login(named, HOST_NAME("a"));
        const uint8_t *page = host_vpd_page(visitor, 0, 0x83);

        assert_int_equal(4 + initiator_get(page + 2, 2), cases[i].page_len);
        assert_bytes(page + 4, 0x01, 0x03, 0, 16);
        assert_string_equal(host_vpd_page(visitor, 0, 0x88) + 20,
                            scratch_text("%s,t,0x0001", name));
        initiator_close(visitor);
        xcopyd_stop(named);
    }
}

static void page_88h_and_the_port_group_list_every_port(void **state)
{
    (void)state;
    const uint8_t *page = host_vpd_page(host, 1, 0x88);
    uint8_t groups[64];

    assert_bytes(page, 0, 0x88, BE16(184), BE32(1), BE32(0), BE32(40), 0x53, 0x98, 0, 36);
    assert_memory_equal(page + 20, NAME ",t,0x0001\0", 36);
    assert_bytes(page + 56, BE32(7), BE32(0), BE32(40), 0x53, 0x98, 0, 36);
    assert_bytes(page + 108, BE32(8), BE32(32), 0x05, 0, BE16(28));
    assert_memory_equal(page + 120, "iqn.2026-12.org.example:i\0\0", 28);
    assert_bytes(page + 148, BE32(0), BE32(9), BE32(24), BE64(0), 0x20, 0, 0, 0x25, 0xb5, 0, 0,
                 0x0f, BE64(0), BE32(0));

    assert_scsi_good(RUN(host, 1, CDB(0xa3, 0x0a, [9] = 64), IN(groups, 64)));
    assert_bytes(groups, BE32(16), 0, 1, BE16(1), BE32(2), BE32(1), BE32(7));
    assert_scsi_good(RUN(host, 0, CDB(0xa3, 0x2a, [9] = 64), IN(groups, 64)));
    assert_bytes(groups, BE32(20), 0x10, 0, 0, 0, 0, 1, BE16(1), BE32(2), BE32(1), BE32(7));
}

static void initiator_ports_with_one_name_have_different_transport_ids(void **state)
{
    (void)state;
    struct xcopyd *twins = xcopyd_start("[port 3]\ninitiator = iqn.2026-12.org.example:i\n"
                                        "[port 260]\ninitiator = iqn.2026-12.org.example:i\n");
    struct initiator *visitor = host_login(twins, NULL);
    const uint8_t *page = host_vpd_page(visitor, 0, 0x88);
    const uint8_t *first = page + 16 + initiator_get(page + 14, 2), *second = first + 60;

    assert_bytes(first, BE32(3), BE32(48), 0x45, 0, BE16(44));
    assert_memory_equal(first + 12, "iqn.2026-12.org.example:i,i,0x80000003", 38);
    assert_bytes(second, BE32(260), BE32(48), 0x45, 0, BE16(44));
    assert_memory_equal(second + 12, "iqn.2026-12.org.example:i,i,0x80000104", 38);
    initiator_logout(visitor);
    xcopyd_stop(twins);
}

static bool is_listed(const uint8_t *list, uint8_t opcode)
{
    for (size_t at = 4; at < 4 + initiator_get(list, 4); at += 8) {
        if (list[at] == opcode)
            return true;
    }
    return false;
}

static void the_opcodes_reported_are_those_accepted(void **state)
{
    (void)state;
    uint8_t list[2048], one[64];
    struct initiator *prober = host_login(xcopyd, HOST_NAME("prober"));

    for (uint16_t lun = 0; lun <= 1; lun++) {
        assert_scsi_good(RUN(prober, lun, CDB(0xa3, 0x0c, [8] = 8), IN(list, sizeof(list))));
        /* With every other bit set, no command gets past its checks. */
        for (unsigned opcode = 0; opcode <= 0xff; opcode++) {
            struct initiator_command probe = { .lun = lun };
            bool offered = is_listed(list, (uint8_t)opcode) || (opcode == 0x7f && lun == 1);

            memset(probe.cdb, 0xff, 16);
            probe.cdb[0] = (uint8_t)opcode;
            assert_scsi_sense(initiator_run(prober, &probe), 5, offered ? 0x2400 : 0x2000);
        }
    }
    initiator_logout(prober);

    assert_scsi_good(RUN(host, 1, CDB(0xa3, 0x0c, 1, 0x28, [9] = 64), IN(one, 64)));
    assert_bytes(one, 0, 3, BE16(10), 0x28, 0x1a, BE32(0xffffffff), 0x3f, 0xff, 0xff, 0);
    assert_scsi_good(RUN(host, 1, CDB(0xa3, 0x0c, 0x83, 0x9e, BE16(0x10), [9] = 64), IN(one, 64)));
    assert_bytes(one, 0, 0x83, BE16(16), 0x9e, 0x10);
    assert_bytes(one + 20, BE16(10));
    assert_scsi_good(RUN(host, 1, CDB(0xa3, 0x0c, 2, 0x7f, BE16(7), [9] = 64), IN(one, 64)));
    assert_bytes(one, 0, 3, BE16(32), 0x7f);
    assert_bytes(one + 11, 0x18, BE16(7));
    assert_scsi_good(RUN(host, 0, CDB(0xa3, 0x0c, 1, 0x28, [9] = 64), IN(one, 64)));
    assert_bytes(one, 0, 1, 0, 0);
    assert_bad_cdb(RUN(host, 1, CDB(0xa3, 0x0c, 1, 0x9e, [9] = 64)), 0x2400, 2, 2);
    assert_scsi_good(RUN(host, 1, CDB(0xa3, 0x0d, [9] = 64), IN(one, 64)));
    assert_bytes(one, 0xde, 0x07, 0, 0);
    assert_int_equal(RUN(host, 1, CDB(0xa3, 0x0d, 0x80, [9] = 64), IN(one, 64)).in_len, 16);
    assert_int_equal(one[3], 12);
}

static void check_allocation_lengths(const uint8_t *cdb, size_t length_at, size_t width)
{
    uint8_t whole[2048], part[2048];
    struct initiator_command command = { .lun = 1, IN(whole, sizeof(whole)) };

    memcpy(command.cdb, cdb, 16);
    memset(command.cdb + length_at, 0xff, width);

    struct initiator_result result = initiator_run(host, &command);
    const size_t lengths[] = { 0, 1, result.in_len - 1, result.in_len, result.in_len + 1 };
    size_t full_len = result.in_len;

    assert_scsi_good(result);
    assert_in_range(full_len, 4, sizeof(whole) - 1);
    command.in = part;
    for (size_t i = 0; i < COUNT_OF(lengths); i++) {
        initiator_put(command.cdb + length_at, width, lengths[i]);
        result = initiator_run(host, &command);
        assert_scsi_good(result);
        assert_int_equal(result.in_len, min_u64(lengths[i], full_len));
        assert_int_equal(result.residual, sizeof(part) - result.in_len);
        assert_memory_equal(part, whole, result.in_len);
    }
}

static void every_allocation_length_works(void **state)
{
    (void)state;
    static const struct {
        uint8_t cdb[16];
        size_t length_at, width;
    } commands[] = {
        { { 0x03 }, 4, 1 },          { { 0x03, 1 }, 4, 1 },       { { 0x12 }, 3, 2 },
        { { 0x1a, 0, 0x3f }, 4, 1 }, { { 0x5a, 0, 0x3f }, 7, 2 }, { { 0x37 }, 7, 2 },
        { { 0xb7 }, 6, 4 },          { { 0x9e, 0x10 }, 10, 4 },   { { 0x9e, 0x12 }, 10, 4 },
        { { 0xa0 }, 6, 4 },          { { 0xa3, 0x0a }, 6, 4 },    { { 0xa3, 0x0c }, 6, 4 },
        { { 0xa3, 0x0d }, 6, 4 },
    };
    const uint8_t *pages = host_vpd_page(host, 1, 0);

    for (size_t i = 0; i < COUNT_OF(commands); i++)
        check_allocation_lengths(commands[i].cdb, commands[i].length_at, commands[i].width);
    for (size_t i = 0; i < pages[3]; i++)
        check_allocation_lengths((uint8_t[16]){ 0x12, 1, pages[4 + i] }, 3, 2);
}

static void mode_sense_has_the_geometry_and_the_pages(void **state)
{
    (void)state;
    uint8_t data[255];

    initiator_clear_attentions(host, 300);
    assert_scsi_good(RUN(host, 1, CDB(0x1a, 0, 0x08, 0, 255), IN(data, 255)));
    assert_bytes(data, 31, 0, 0x10, 8, BE32(2048), BE32(512), 0x08, 18, 0x04);
    assert_scsi_good(RUN(host, 300, CDB(0x5a, 0x10, 0x10, [8] = 255), IN(data, 255)));
    assert_bytes(data, BE16(46), 0, 0x10, 1, 0, BE16(16), BE64(256), BE32(0), BE32(4096), 0x10, 22,
                 0, 0, BE32(1024), BE32(0), BE32(1024), BE32(256), BE32(0));
    assert_scsi_good(RUN(host, 1, CDB(0x1a, 0x08, 0x4a, 0, 255), IN(data, 255)));
    assert_bytes(data, 15, 0, 0x10, 0, 0x0a, 10, 0x04, 0, 0x08, 0, BE16(0), BE32(0));
    assert_bad_cdb(RUN(host, 1, CDB(0x1a, 0, 0xca, 0, 255)), 0x3900, 2, 7);
    assert_bad_cdb(RUN(host, 1, CDB(0x1a, 0, 0x19, 0, 255)), 0x2400, 2, 5);
    assert_bad_cdb(RUN(host, 1, CDB(0x1a, 0, 0x0a, 1, 255)), 0x2400, 3, WHOLE_BYTE);
    assert_bad_cdb(RUN(host, 0, CDB(0x1a, 0, 0x08, 0, 255)), 0x2400, 2, 5);
}

static void mode_select_reaches_every_host_until_a_reset(void **state)
{
    (void)state;
    const uint8_t list[] = { BE64(0), 0x0a,       10,      0x06,       0x10,       0x08,   0x40,
                             BE16(0), 0xff,       0xff,    BE16(0),    0x10,       22,     0x02,
                             0,       BE32(8192), BE32(0), BE32(8192), BE32(2048), BE32(0) };
    struct initiator_command select = { .lun = 1,
                                        CDB(0x55, 0x10, [8] = sizeof(list)),
                                        OUT(list, sizeof(list)) };
    uint8_t block[BLOCK] = { 0 };

    assert_scsi_good(initiator_run(host, &select));
    assert_scsi_good(host_test_unit_ready(host, 1));

    struct initiator_result result = host_test_unit_ready(other, 1);

    assert_scsi_sense(result, 6, 0x2a01);
    assert_int_equal(result.sense[0], 0x70);
    result = RUN(other, 1, WRITE_16(0, 1), OUT(block, BLOCK));
    assert_bytes(result.sense, 0x72, 7, 0x27, 0);
    assert_scsi_good(RUN(other, 1, CDB(0x1a, 0x08, 0x10, 0, 8), IN(block, 8)));
    assert_bytes(block + 2, 0x90, 0, 0x10, 22, 0x02);
    assert_scsi_good(initiator_run(host, &select));
    assert_scsi_good(host_test_unit_ready(other, 1));

    assert_int_equal(initiator_manage(host, 5, 1, 0), 0);
    assert_scsi_sense(host_test_unit_ready(other, 1), 6, 0x2903);
    assert_scsi_good(RUN(other, 1, WRITE_16(0, 1), OUT(block, BLOCK)));
    assert_int_equal(RUN(other, 1, CDB(0xc7)).sense[0], 0x70);
    assert_scsi_good(RUN(other, 1, CDB(0x1a, 0x08, 0x10, 0, 8), IN(block, 8)));
    assert_bytes(block + 2, 0x10, 0, 0x10, 22, 0);
    initiator_clear_attentions(host, 1);
    select.cdb[1] = 0x11;
    assert_bad_cdb(initiator_run(host, &select), 0x2400, 1, 0);
}

static void a_new_nexus_hears_of_a_reset_once_on_each_unit(void **state)
{
    (void)state;
    struct initiator *fresh = host_connect(xcopyd->port, xcopyd->name, HOST_NAME("fresh"));
    uint8_t data[64];

    host_vpd_page(fresh, 1, 0x83);
    assert_scsi_good(RUN(fresh, 1, CDB(0xa0, [9] = 64), IN(data, 64)));
    assert_scsi_sense(host_test_unit_ready(fresh, 1), 6, 0x2900);
    assert_scsi_good(host_test_unit_ready(fresh, 1));
    assert_scsi_good(RUN(fresh, 0, CDB(0x03, 1, [4] = 64), IN(data, 64)));
    assert_bytes(data, 0x72, 6, 0x29, 0);
    assert_scsi_good(RUN(fresh, 0, CDB(0x03, [4] = 64), IN(data, 64)));
    assert_bytes(data, 0x70, 0, 0, BE32(0), 10, BE32(0), 0, 0);
    initiator_logout(fresh);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(inquiry_announces_copies_and_several_ports),
        cmocka_unit_test(lun_0_is_a_copy_manager_with_no_medium),
        cmocka_unit_test(a_lun_with_no_unit_says_so),
        cmocka_unit_test(page_83h_names_unit_port_and_device),
        cmocka_unit_test(page_83h_fits_255_bytes_with_any_name),
        cmocka_unit_test(page_88h_and_the_port_group_list_every_port),
        cmocka_unit_test(initiator_ports_with_one_name_have_different_transport_ids),
        cmocka_unit_test(the_opcodes_reported_are_those_accepted),
        cmocka_unit_test(every_allocation_length_works),
        cmocka_unit_test(mode_sense_has_the_geometry_and_the_pages),
        cmocka_unit_test(mode_select_reaches_every_host_until_a_reset),
        cmocka_unit_test(a_new_nexus_hears_of_a_reset_once_on_each_unit),
    };

    return cmocka_run_group_tests(tests, start, stop_daemon);
}
