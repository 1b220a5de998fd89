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

enum field_area {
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
struct scsi_result {
    uint8_t status;
    uint8_t key;
    uint16_t code; /* enum sense_code */
    bool deferred;
    bool filemark, end_of_medium, wrong_length;
    bool has_information;
    uint64_t information;
    uint32_t specific; /* COMMAND-SPECIFIC INFORMATION: for a copy, the segment's number */
    struct {
        enum field_area area;
        uint16_t byte;
        int bit;
    } field;
    enum reply_origin origin; /* whose answer @forwarded is */
    struct reply forwarded;
};

struct scsi_result scsi_good(void);
struct scsi_result scsi_status_only(uint8_t status);
struct scsi_result scsi_check_condition(uint8_t key, uint16_t code);
struct scsi_result scsi_illegal_request(uint16_t code);
/* 05/24/00 and 05/26/00, pointing at the field. @bit may be NO_BIT. */
struct scsi_result scsi_bad_cdb(size_t byte, int bit);
struct scsi_result scsi_bad_parameter(size_t byte, int bit);
/* Adds a field pointer, unless @byte is beyond what sense data can hold. */
struct scsi_result scsi_with_field_pointer(struct scsi_result result, enum field_area area,
                                           size_t byte, int bit);

/* ILLEGAL REQUEST with another @code, pointing at a whole field. */
static inline struct scsi_result scsi_illegal_field(uint16_t code, enum field_area area,
                                                    size_t byte)
{
    return scsi_with_field_pointer(scsi_illegal_request(code), area, byte, NO_BIT);
}

/* The same for COPY ABORTED. */
static inline struct scsi_result scsi_aborted_field(uint16_t code, enum field_area area,
                                                    size_t byte)
{
    return scsi_with_field_pointer(scsi_check_condition(KEY_COPY_ABORTED, code), area, byte,
                                   NO_BIT);
}

static inline bool scsi_is_good(const struct scsi_result *result)
{
    return result->status == STATUS_GOOD;
}

/* Returns the length of the sense data, or 0 for none. GOOD has some if its key is set. */
size_t scsi_encode_sense(const struct scsi_result *result, bool descriptor_format,
                         uint8_t sense[SENSE_MAX]);
/* Reads either format, a forwarded answer included. What is cut or malformed reads as absent. */
struct scsi_result reply_decode(const struct reply *reply);
/* Cuts @sense at SENSE_MAX. */
struct reply reply_from(uint8_t status, struct view sense);
/* The answer that a device would give for @result. */
struct reply reply_from_result(struct scsi_result result);

/* "medium error: unrecovered read error (03/11/00)". */
struct errmsg scsi_describe(const struct scsi_result *result);
