/* The 512 bytes of a ROD token (SPC-4 5.16.6), and the reasons for which one is refused. */
#pragma once

#include "transports/scsi/designator.h"

#define TOKEN_LEN 512
/* What REPORT ALL ROD TOKENS shows. The secret lies beyond it. */
#define TOKEN_PUBLIC_LEN 96
#define TOKEN_DIGEST_LEN 32

#define ROD_POINT_IN_TIME UINT32_C(0x00800000)
#define ROD_CHANGE_VULNERABLE UINT32_C(0x00800001)
#define ROD_ANY_POINT_IN_TIME UINT32_C(0x0080ffff)
#define ROD_ZEROS UINT32_C(0xffff0001)

/* The ASCQs of INVALID TOKEN OPERATION. */
enum token_fault {
    TOKEN_FINE = 0x00,
    TOKEN_UNSUPPORTED_TYPE = 0x01,
    TOKEN_REMOTE = 0x02,
    TOKEN_UNKNOWN = 0x04,
    TOKEN_CORRUPT = 0x05,
    TOKEN_EXPIRED = 0x07,
    TOKEN_CANCELLED = 0x08,
    TOKEN_DELETED = 0x09,
    TOKEN_BAD_LENGTH = 0x0a,
};

struct token_fields {
    uint32_t rod_type;
    uint64_t number;
    const struct designator *unit;
    const char *target_name;
    uint64_t len_bytes;
    uint32_t block_len;
};

/* Adds 256 random bits. Returns false if the system has none to give. */
bool token_encode(const struct token_fields *fields, uint8_t out[TOKEN_LEN]);
bool token_digest(const uint8_t token[TOKEN_LEN], uint8_t out[TOKEN_DIGEST_LEN]);

uint32_t token_rod_type(const uint8_t token[TOKEN_LEN]);
uint64_t token_number(const uint8_t token[TOKEN_LEN]);
bool token_length_valid(const uint8_t token[TOKEN_LEN]);
/* Why a token that @target_name has no record of is refused. */
enum token_fault token_why_unknown(const uint8_t token[TOKEN_LEN], const char *target_name);
