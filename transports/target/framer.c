#include "transports/target/framer.h"

#include <string.h>

static size_t header_len(const struct framer *framer, size_t ahs_len)
{
    return PDU_HEADER_LEN + ahs_len + (framer->header_digest ? PDU_DIGEST_LEN : 0);
}

static size_t tail_len(const struct framer *framer)
{
    size_t data_len = pdu_data_len(framer->header);
    return pdu_padding(data_len) + (framer->data_digest && data_len > 0 ? PDU_DIGEST_LEN : 0);
}

static void enter(struct framer *framer, enum framer_part part)
{
    framer->part = part;
    framer->have = 0;
}

static void end_pdu(struct framer *framer, bool intact)
{
    enter(framer, FRAMER_HEADER);
    framer->ops->end(framer, intact);
}

static void end_data(struct framer *framer)
{
    if (tail_len(framer) > 0)
        enter(framer, FRAMER_TAIL);
    else
        end_pdu(framer, true);
}

/* Returns whether @into now holds @len bytes. */
static bool collect(struct framer *framer, uint8_t *into, size_t len, struct view *rest)
{
    struct view piece;
    if (framer->have < len && view_take(rest, min_u64(len - framer->have, rest->len), &piece)) {
        memcpy(into + framer->have, piece.data, piece.len);
        framer->have += piece.len;
    }
    return framer->have >= len;
}

static bool feed_header(struct framer *framer, struct view *rest)
{
    uint8_t *header = framer->header;
    if (!collect(framer, header, PDU_HEADER_LEN, rest) ||
        !collect(framer, header, header_len(framer, pdu_ahs_len(header)), rest))
        return true;

    size_t len = PDU_HEADER_LEN + pdu_ahs_len(header);
    if (framer->header_digest &&
        !pdu_digest_matches(header + len, pdu_digest_add(PDU_DIGEST_START, header, len)))
        return false;
    enter(framer, FRAMER_DATA);
    framer->digest = PDU_DIGEST_START;
    framer->ops->begin(framer);
    if (pdu_data_len(header) == 0)
        end_pdu(framer, true);
    return true;
}

static void feed_data(struct framer *framer, struct view *rest)
{
    struct iovec room = framer_room(framer);
    size_t len = room.iov_len > 0 ? room.iov_len : pdu_data_len(framer->header) - framer->have;
    struct view piece;

    view_take(rest, min_u64(len, rest->len), &piece);
    if (room.iov_len > 0)
        memcpy(room.iov_base, piece.data, piece.len);
    framer_placed(framer, piece.data, piece.len);
}

static void feed_tail(struct framer *framer, struct view *rest)
{
    if (!collect(framer, framer->tail, tail_len(framer), rest))
        return;
    size_t padding = pdu_padding(pdu_data_len(framer->header));
    end_pdu(framer, !framer->data_digest ||
                        pdu_digest_matches(framer->tail + padding,
                                           pdu_digest_add(framer->digest, framer->tail, padding)));
}

bool framer_feed(struct framer *framer, struct view bytes)
{
    while (bytes.len > 0) {
        if (framer->part == FRAMER_DATA)
            feed_data(framer, &bytes);
        else if (framer->part == FRAMER_TAIL)
            feed_tail(framer, &bytes);
        else if (!feed_header(framer, &bytes))
            return false;
    }
    return true;
}

struct iovec framer_room(struct framer *framer)
{
    if (framer->part != FRAMER_DATA)
        return (struct iovec){ 0 };
    struct iovec room = framer->ops->room(framer, framer->have);
    room.iov_len = min_u64(room.iov_len, pdu_data_len(framer->header) - framer->have);
    return room;
}

void framer_placed(struct framer *framer, const uint8_t *bytes, size_t len)
{
    if (framer->data_digest)
        framer->digest = pdu_digest_add(framer->digest, bytes, len);
    framer->have += len;
    if (framer->have == pdu_data_len(framer->header))
        end_data(framer);
}

size_t framer_gap(const struct framer *framer)
{
    return (framer->part == FRAMER_HEADER ? 0 : tail_len(framer)) + header_len(framer, 0);
}
