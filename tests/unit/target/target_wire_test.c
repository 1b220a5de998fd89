/* Framing, digests, command headers and text values, on plain buffers. */
#include "tests/lib/fixtures/fixtures.h"
#include "transports/target/framer.h"
#include "transports/target/login/pairs.h"

#include <errno.h>
#include <string.h>

/* The examples of RFC 7143 A.4: a READ(10) header with its digest, and the digest of 32 bytes that
 * count up from zero. */
#define READ_HEADER                                                                              \
    0x01, 0xc0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0x14, 0, 0, 0, 0, 0, 0x04, 0, 0, 0, 0, \
        0x14, 0, 0, 0, 0x18, 0x28, 0, 0, 0, 0, 0, 0, 0, 0x02, 0, 0, 0, 0, 0, 0, 0
#define READ_HEADER_DIGEST 0x56, 0x3a, 0x96, 0xd9
#define COUNTING_DIGEST 0x4e, 0x79, 0xdd, 0x46

struct recorder {
    struct framer framer;
    size_t begun, intact, spoilt, keep;
    uint8_t data[32];
};

static void record_begin(struct framer *framer)
{
    CONTAINER_OF(framer, struct recorder, framer)->begun++;
}

static struct iovec record_room(struct framer *framer, size_t at)
{
    struct recorder *recorder = CONTAINER_OF(framer, struct recorder, framer);
    return (struct iovec){ recorder->data + at, recorder->keep - min_u64(at, recorder->keep) };
}

static void record_end(struct framer *framer, bool intact)
{
    struct recorder *recorder = CONTAINER_OF(framer, struct recorder, framer);
    *(intact ? &recorder->intact : &recorder->spoilt) += 1;
}

static const struct framer_ops recording = { record_begin, record_room, record_end };

static void any_changed_bit_of_a_header_is_noticed(void **state)
{
    (void)state;
    for (size_t bit = 0; bit <= 52 * (size_t)8; bit++) {
        uint8_t wire[2048] = { READ_HEADER, READ_HEADER_DIGEST };
        struct recorder recorder = { .framer = { .ops = &recording, .header_digest = true } };
        bool spoil = bit < 52 * (size_t)8;
        wire[bit / 8] ^= (uint8_t)(spoil << bit % 8);
        assert_int_equal(
            framer_feed(&recorder.framer, (struct view){ wire, spoil ? sizeof wire : 52 }), !spoil);
        assert_int_equal(recorder.begun, !spoil);
    }
}

static void a_stream_may_be_cut_anywhere(void **state)
{
    /* One word of AHS, 32 bytes of data and their digest; then the same with the digest wrong. */
    uint8_t wire[2 * 88] = { 0x05, [4] = 1, [7] = 32, [84] = COUNTING_DIGEST };
    (void)state;

    for (uint8_t i = 0; i < 32; i++)
        wire[52 + i] = i;
    memcpy(wire + 88, wire, 87);
    for (size_t piece = 1; piece <= sizeof wire; piece++) {
        struct recorder recorder = { .framer = { .ops = &recording, .data_digest = true },
                                     .keep = piece % 33 };
        for (size_t at = 0; at < sizeof wire; at += piece)
            assert_true(framer_feed(&recorder.framer,
                                    (struct view){ wire + at, min_u64(piece, sizeof wire - at) }));
        assert_int_equal(recorder.intact, 1);
        assert_int_equal(recorder.spoilt, 1);
        for (size_t i = 0; i < 32; i++)
            assert_int_equal(recorder.data[i], i < recorder.keep ? i : 0);
    }
}

static void data_can_be_put_in_place_without_a_copy(void **state)
{
    static const uint8_t header[48] = { 0x05, [7] = 30 };
    struct recorder recorder = { .framer = { .ops = &recording }, .keep = 32 };
    (void)state;

    assert_int_equal(framer_room(&recorder.framer).iov_len, 0);
    framer_feed(&recorder.framer, (struct view){ header, 48 });
    struct iovec room = framer_room(&recorder.framer);
    assert_ptr_equal(room.iov_base, recorder.data);
    assert_int_equal(room.iov_len, 30);
    assert_int_equal(framer_gap(&recorder.framer), 2 + 48);
    framer_placed(&recorder.framer, recorder.data, 30);
    assert_int_equal(recorder.intact, 0);
    framer_feed(&recorder.framer, (struct view){ header + 8, 2 });
    assert_int_equal(recorder.intact, 1);
}

static void additional_header_segments_are_checked(void **state)
{
    uint8_t header[48] = { READ_HEADER };
    uint8_t ahs[] = { 0, 3, 1, 0, 0xaa, 0xbb, 0, 0, 0, 5, 2, 0, 0, 0, 0x10, 0 };
    struct task task;
    (void)state;

    assert_int_equal(pdu_parse_command(header, (struct view){ ahs, 8 }, &task), 0);
    assert_int_equal(task.tag, 0x14000000);
    assert_int_equal(task.expected_in, 0x400);
    assert_int_equal(task.expected_out, 0);
    assert_int_equal(task.cdb_len, 18);
    assert_memory_equal(task.cdb + 15, "\0\xaa\xbb\0", 4);
    assert_int_equal(pdu_parse_command(header, (struct view){ ahs, 16 }, &task), -EBADMSG);

    header[1] = 0xe3;
    for (size_t len = 0; len < sizeof ahs; len++)
        assert_int_equal(pdu_parse_command(header, (struct view){ ahs, len }, &task), -EBADMSG);
    assert_int_equal(pdu_parse_command(header, (struct view){ ahs, 16 }, &task), 0);
    assert_int_equal(task.expected_in, 0x1000);
    assert_int_equal(task.expected_out, 0x400);
    assert_int_equal(task.attribute, TASK_HEAD_OF_QUEUE);

    ahs[2] = 9;
    assert_int_equal(pdu_parse_command(header, (struct view){ ahs, 16 }, &task), -EBADMSG);
    header[1] = 0x85;
    assert_int_equal(pdu_parse_command(header, (struct view){ ahs, 0 }, &task), -EBADMSG);
}

#define TEXT(literal) ((struct view){ (const uint8_t *)(literal), sizeof(literal) - 1 })

static void pairs_need_a_key_a_sign_and_an_end(void **state)
{
    (void)state;
    assert_true(pairs_valid(TEXT("")));
    assert_true(pairs_valid(TEXT("a=\0b==c\0\0\0")));
    assert_string_equal(pairs_find(TEXT("a=\0b==c\0"), "b"), "=c");
    assert_null(pairs_find(TEXT("ab=1\0"), "a"));
    assert_false(pairs_valid(TEXT("a=1")));
    assert_false(pairs_valid(TEXT("=1\0")));
    assert_false(pairs_valid(TEXT("a\0b=1\0")));
    for (int len = 63; len <= 64; len++) {
        const char *text = scratch_text("%0*d=1", len, 0);
        assert_int_equal(pairs_valid((struct view){ (const uint8_t *)text, strlen(text) + 1 }),
                         len == 63);
    }
}

static void values_come_in_three_bases(void **state)
{
    static const char *const malformed[] = { "",       "0x",           "0xg1",      "12",
                                             "0bA*==", "0x0102030405", "0bAQIDBAU=" };
    uint8_t bytes[4];
    uint32_t number;
    (void)state;

    assert_int_equal(value_binary("0X1aB", bytes, 4), 2);
    assert_memory_equal(bytes, "\x01\xab", 2);
    assert_int_equal(value_binary("0b+/8BAg==", bytes, 4), 4);
    assert_memory_equal(bytes, "\xfb\xff\x01\x02", 4);
    for (size_t i = 0; i < COUNT_OF(malformed); i++)
        assert_int_equal(value_binary(malformed[i], bytes, 4), 0);
    assert_true(value_number("0x10000", &number));
    assert_int_equal(number, 65536);
    assert_false(value_number("4294967296", &number));
    assert_false(value_number("0x100000000", &number));
    assert_false(value_number("-1", &number));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(any_changed_bit_of_a_header_is_noticed),
        cmocka_unit_test(a_stream_may_be_cut_anywhere),
        cmocka_unit_test(data_can_be_put_in_place_without_a_copy),
        cmocka_unit_test(additional_header_segments_are_checked),
        cmocka_unit_test(pairs_need_a_key_a_sign_and_an_end),
        cmocka_unit_test(values_come_in_three_bases),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
