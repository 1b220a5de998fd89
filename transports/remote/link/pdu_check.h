/* Shows us each PDU header that libiscsi reads, before it acts on it.
 *
 * libiscsi has no hook for this, and reads on for as long as data arrives, so a peek at the socket
 * would miss headers. Instead the program defines recv() and readv(), and the library's calls bind
 * to those. That costs no system call and no copy of payload. Other callers see no difference. */
#pragma once

#include "transports/remote/link/login_reply.h"

struct pdu_check {
    /* Returning false keeps this header, and all that follows, from the library. */
    bool (*admit)(struct pdu_check *, const uint8_t header[ISCSI_HEADER_LEN]);

    uint8_t header[ISCSI_HEADER_LEN]; /* the latest */
    size_t header_len, header_seen;   /* these count its digest too */
    size_t data_left;
    unsigned headers_left;
    int fd;
    bool shut;
};

/* Bracket each call of the library that may read @fd. */
void pdu_check_begin(struct pdu_check *check, int fd);
void pdu_check_end(void);
