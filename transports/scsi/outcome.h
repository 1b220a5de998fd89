/* How a SCSI command ended, as a value, and its two sense formats (SPC-4 4.5). */
#pragma once

#include "transports/scsi/bytes.h"
#include "transports/scsi/codes.h"
#include "transports/support/text.h"

#define SENSE_MAX 252
#define NO_BIT (-1)

/* Another device's answer, exactly as it came. */
struct reply {
    uint8_t status;
    uint8_t sense_len;
    uint8_t sense[SENSE_MAX];
};

enum field_place {
    FIELD_NONE,
    FIELD_IN_CDB,
    FIELD_IN_LIST,
    FIELD_IN_SEGMENT
};
enum reply_origin {
    ORIGIN_NONE,
    ORIGIN_SOURCE,
    ORIGIN_DESTINATION
};

/* All zeros is GOOD. */
struct outcome {
    uint8_t status;
    uint8_t key;
    uint16_t code; /* enum sense_code */
    bool deferred;
    bool filemark, end_of_medium, wrong_length;
    bool has_information;
    uint64_t information;
    uint32_t specific; /* COMMAND-SPECIFIC INFORMATION: for a copy, the segment's number */
    struct {
        enum field_place place;
        uint16_t byte;
        int bit;
    } field;
    enum reply_origin origin; /* whose answer @forwarded is */
    struct reply forwarded;
};

struct outcome outcome_good(void);
struct outcome outcome_status(uint8_t status);
struct outcome outcome_check(uint8_t key, uint16_t code);
struct outcome outcome_illegal(uint16_t code);
/* 05/24/00 and 05/26/00, pointing at the field. @bit may be NO_BIT. */
struct outcome outcome_bad_cdb(size_t byte, int bit);
struct outcome outcome_bad_parameter(size_t byte, int bit);
/* Adds a field pointer, unless @byte is beyond what sense data can hold. */
struct outcome outcome_pointing(struct outcome outcome, enum field_place place, size_t byte,
                                int bit);

static inline bool outcome_is_good(const struct outcome *outcome)
{
    return outcome->status == STATUS_GOOD;
}

/* Returns the length of the sense data, 0 if the outcome has none. GOOD has some if its key is set.
 */
size_t outcome_encode(const struct outcome *outcome, bool descriptor_format,
                      uint8_t sense[SENSE_MAX]);
/* Reads either format, a forwarded answer included. What is cut or malformed reads as absent. */
struct outcome reply_decode(const struct reply *reply);
/* Cuts @sense at SENSE_MAX. */
struct reply reply_from(uint8_t status, struct view sense);
/* The answer that a device would give for @outcome. */
struct reply reply_from_outcome(struct outcome outcome);

/* "medium error: unrecovered read error (03/11/00)". */
struct problem outcome_describe(const struct outcome *outcome);
