/* Sense data, designators and LUNs. */
#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/wire/hex.h"
#include "transports/scsi/designator.h"
#include "transports/scsi/result.h"

#define DEVICE_SENSE "70 00 03 00000000 0a 00000000 1100 00 000000"
#define FIXED "f0 00 0a 00000005 1d 00 12 0003 0d01 00 800030  02 " DEVICE_SENSE
#define DESCRIPTORS                                                                   \
    "72 0a 0d01 000000 38  00 0a 80 00 0000000000000005  01 0a 0000 0000000000000003" \
    "02 06 0000 800030 00  0c 16 02 02 " DEVICE_SENSE " 0000"

static struct scsi_result failed_copy(void)
{
    struct scsi_result result =
        scsi_with_field_pointer(scsi_check_condition(0x0a, 0x0d01), FIELD_IN_LIST, 48, NO_BIT);
    result.has_information = true;
    result.information = 5;
    result.specific = 3;
    result.origin = ORIGIN_DESTINATION;
    result.forwarded = reply_from(0x02, hex(DEVICE_SENSE));
    return result;
}

static void copy_aborted_is_written_in_both_formats(void **state)
{
    (void)state;
    struct scsi_result result = failed_copy();
    uint8_t sense[SENSE_MAX];
    assert_hex(sense, scsi_encode_sense(&result, false, sense), FIXED);
    assert_hex(sense, scsi_encode_sense(&result, true, sense), DESCRIPTORS);
    result = scsi_bad_cdb(1, 4);
    assert_hex(sense, scsi_encode_sense(&result, false, sense),
               "70 00 05 00000000 0a 00000000 2400 00 cc0001");
}

static void both_formats_are_read_and_any_cut_is_harmless(void **state)
{
    (void)state;
    const struct view forms[] = { hex(FIXED), hex(DESCRIPTORS) };
    for (size_t i = 0; i < COUNT_OF(forms); i++) {
        struct reply reply = reply_from(0x02, forms[i]);
        struct scsi_result result = reply_decode(&reply);
        assert_true(result.key == 0x0a && result.code == 0x0d01 && result.specific == 3);
        assert_true(result.has_information && result.information == 5 && result.field.byte == 48);
        assert_int_equal(result.origin, ORIGIN_DESTINATION);
        assert_hex(result.forwarded.sense, 18, DEVICE_SENSE);
        for (reply.sense_len = 0; reply.sense_len < 18; reply.sense_len++) {
            result = reply_decode(&reply);
            assert_true(result.origin == ORIGIN_NONE && result.field.area == FIELD_NONE);
        }
    }
}

static void what_does_not_fit_is_cut_or_left_out(void **state)
{
    (void)state;
    struct scsi_result result = failed_copy();
    result.information = UINT64_C(1) << 32;
    result.forwarded = reply_from(0x02, hex("70 00*300"));
    uint8_t sense[SENSE_MAX];
    assert_int_equal(scsi_encode_sense(&result, false, sense), 252);
    assert_hex(sense, 8, "70 00 0a 00000000 f4");
    assert_int_equal(scsi_encode_sense(&result, true, sense), 252);
    assert_hex(sense + 40, 4, "0c d2 82 02");
    assert_string_equal(scsi_describe(&result).text, "copy aborted: the device failed (0A/0D/01)");
}

static void designators_match_exactly_or_not_at_all(void **state)
{
    (void)state;
    struct view rest =
        hex("01 03 00 04 60010203  61 83 00 04 60010203  01 03 00 03 600102"
            "02 03 00 04 60010203  01 13 00 04 60010203  01 03 00 00  01 03 00 04 60");
    struct designator first, other;
    assert_true(designator_take(&rest, &first) && designator_take(&rest, &other));
    assert_true(designator_equal(&first, &other));
    for (int i = 0; i < 4; i++)
        assert_true(designator_take(&rest, &other) && !designator_equal(&first, &other));
    assert_false(designator_equal(&other, &other));
    assert_false(designator_take(&rest, &other));
}

static void luns_use_peripheral_or_flat_addressing(void **state)
{
    (void)state;
    uint16_t number;
    assert_int_equal(lun_from_number(255), 0x00ff000000000000);
    assert_int_equal(lun_from_number(256), 0x4100000000000000);
    assert_true(lun_to_number(0x4001000000000000, &number) && number == 1);
    assert_false(lun_to_number(0x0101000000000000, &number));
    assert_false(lun_to_number(0x0001000100000000, &number));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(copy_aborted_is_written_in_both_formats),
        cmocka_unit_test(both_formats_are_read_and_any_cut_is_harmless),
        cmocka_unit_test(what_does_not_fit_is_cut_or_left_out),
        cmocka_unit_test(designators_match_exactly_or_not_at_all),
        cmocka_unit_test(luns_use_peripheral_or_flat_addressing),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
