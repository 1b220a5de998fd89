/* The layout of iSCSI PDUs (RFC 7143 section 11). */
#pragma once

#include "transports/target/target.h"

#define PDU_HEADER_LEN 48
#define PDU_AHS_MAX (255 * 4)
#define PDU_DIGEST_LEN 4
#define PDU_DIGEST_START UINT32_C(0xffffffff)
#define PDU_NO_TAG UINT32_C(0xffffffff)

enum pdu_opcode {
    PDU_NOP_OUT = 0x00,
    PDU_COMMAND = 0x01,
    PDU_TMF = 0x02,
    PDU_LOGIN = 0x03,
    PDU_TEXT = 0x04,
    PDU_DATA_OUT = 0x05,
    PDU_LOGOUT = 0x06,
    PDU_SNACK = 0x10,
    PDU_NOP_IN = 0x20,
    PDU_RESPONSE = 0x21,
    PDU_TMF_RESPONSE = 0x22,
    PDU_LOGIN_RESPONSE = 0x23,
    PDU_TEXT_RESPONSE = 0x24,
    PDU_DATA_IN = 0x25,
    PDU_LOGOUT_RESPONSE = 0x26,
    PDU_R2T = 0x31,
    PDU_REJECT = 0x3f,
};

/* Offsets in the header. What one means depends on the opcode. */
enum pdu_field {
    AT_FLAGS = 1,
    AT_RESPONSE = 2,
    AT_STATUS = 3,
    AT_VERSION_MIN = 3,
    AT_AHS_WORDS = 4,
    AT_DATA_LEN = 5,
    AT_LUN = 8,
    AT_ISID = 8,
    AT_TSIH = 14,
    AT_TAG = 16,
    AT_TRANSFER_TAG = 20,
    AT_EXPECTED_LEN = 20,
    AT_REFERENCED_TAG = 20,
    AT_CID = 20,
    AT_CMD_SN = 24,
    AT_STAT_SN = 24,
    AT_EXP_STAT_SN = 28,
    AT_EXP_CMD_SN = 28,
    AT_MAX_CMD_SN = 32,
    AT_CDB = 32,
    AT_REF_CMD_SN = 32,
    AT_DATA_SN = 36,
    AT_LOGIN_STATUS = 36,
    AT_OFFSET = 40,
    AT_READ_RESIDUAL = 40,
    AT_RESIDUAL = 44,
    AT_DESIRED_LEN = 44,
};

enum pdu_flag {
    PDU_FINAL = 0x80,
    PDU_TRANSIT = 0x80,
    PDU_CONTINUE = 0x40,
    PDU_READ = 0x40,
    PDU_WRITE = 0x20,
    PDU_READ_OVERFLOW = 0x10,
    PDU_READ_UNDERFLOW = 0x08,
    PDU_OVERFLOW = 0x04,
    PDU_UNDERFLOW = 0x02,
    PDU_HAS_STATUS = 0x01,
};

enum reject_reason {
    REJECT_DATA_DIGEST = 0x02,
    REJECT_PROTOCOL_ERROR = 0x04,
    REJECT_NOT_SUPPORTED = 0x05,
    REJECT_TOO_MANY_IMMEDIATE = 0x06,
    REJECT_INVALID_FIELD = 0x09,
    REJECT_OUT_OF_RESOURCES = 0x0a,
};

static inline uint8_t pdu_opcode(const uint8_t *header)
{
    return header[0] & 0x3f;
}

static inline bool pdu_is_immediate(const uint8_t *header)
{
    return header[0] & 0x40;
}

static inline size_t pdu_ahs_len(const uint8_t *header)
{
    return (size_t)header[AT_AHS_WORDS] * 4;
}

static inline uint32_t pdu_data_len(const uint8_t *header)
{
    return get_be24(header + AT_DATA_LEN);
}

static inline size_t pdu_padding(size_t data_len)
{
    return (4 - data_len % 4) % 4;
}

/* Sequence numbers wrap (RFC 1982). */
static inline bool serial_before(uint32_t a, uint32_t b)
{
    return (int32_t)(a - b) < 0;
}

/* CRC32C, in pieces: begin with PDU_DIGEST_START. */
uint32_t pdu_digest_add(uint32_t digest, const uint8_t *bytes, size_t len);
void pdu_digest_put(uint8_t at[PDU_DIGEST_LEN], uint32_t digest);
bool pdu_digest_matches(const uint8_t at[PDU_DIGEST_LEN], uint32_t digest);

/* Fills in what the host says of a task. Returns 0, -EBADMSG, or -E2BIG for a CDB over CDB_MAX,
 * which leaves the other fields valid. */
int pdu_parse_command(const uint8_t header[PDU_HEADER_LEN], struct view ahs, struct task *out);
