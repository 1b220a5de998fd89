/* Cuts a byte stream into PDUs and checks their digests. It knows no socket, and buffers nothing
 * but the header: its owner says where each data segment goes. */
#pragma once

#include "transports/target/pdu.h"

#include <sys/uio.h>

struct framer;

struct framer_ops {
    /* The header and its AHS are there, and intact. */
    void (*begin)(struct framer *framer);
    /* Where the data from offset @at on goes. With a length of 0 the rest of it is skipped. Asked
     * anew for every piece, so the place may move or vanish in the middle of a segment. */
    struct iovec (*room)(struct framer *framer, size_t at);
    /* The whole PDU is there. @intact is false if the data digest is wrong. */
    void (*end)(struct framer *framer, bool intact);
};

enum framer_part {
    FRAMER_HEADER,
    FRAMER_DATA,
    FRAMER_TAIL
};

/* Start from zeros and @ops. Change the digests only between two PDUs. */
struct framer {
    const struct framer_ops *ops;
    bool header_digest, data_digest;
    uint8_t header[PDU_HEADER_LEN + PDU_AHS_MAX + PDU_DIGEST_LEN];

    enum framer_part part;
    size_t have; /* bytes of @part */
    uint32_t digest;
    uint8_t tail[3 + PDU_DIGEST_LEN];
};

/* Returns false on a wrong header digest, after which the stream cannot be followed. */
bool framer_feed(struct framer *framer, struct view bytes);

/* Where the next bytes of the stream can be put directly, if anywhere. Report those that were
 * with framer_placed(), before anything else happens to the owner. */
struct iovec framer_room(struct framer *framer);
void framer_placed(struct framer *framer, const uint8_t *bytes, size_t len);
/* The bytes between the end of the current data segment, if any, and the earliest next one. */
size_t framer_gap(const struct framer *framer);
