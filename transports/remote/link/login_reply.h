/* What we need to know of a Login Response PDU (RFC 7143 11.13) before libiscsi is let to read it.
 * libiscsi hides the status and the portal group, and takes any value of a key on trust. */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/support/netaddr.h"

#define ISCSI_HEADER_LEN 48
#define LOGIN_PDU_MAX (ISCSI_HEADER_LEN + 8192)

struct login_reply {
    uint16_t status;  /* the class in the high byte */
    int portal_group; /* -1 if not given */
    bool chose_chap, has_chap_challenge, has_chap_response;
    bool ends_security; /* the next request is the one with the operational keys */
    bool wants_data_digest, omits_header_digest;
    struct netaddr redirect; /* of family 0 unless TargetAddress is numeric */
};

/* The length of the whole PDU, or of its header while @start holds less than that. */
size_t login_pdu_len(struct view start);
/* Returns NULL, or in words what is wrong with it. */
const char *login_reply_parse(struct view pdu, struct login_reply *out);
/* "HOST[:PORT][,GROUP]". Returns 0 or -EINVAL. */
int target_address_parse(const char *text, struct endpoint *out);
