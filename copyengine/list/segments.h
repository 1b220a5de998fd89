/* The segment types. The parser, the planner and what we advertise all read this one table. */
#pragma once

#include "copyengine/list/list.h"

enum end_kind {
    END_NONE,
    END_BLOCK,
    END_STREAM,
    END_TAPE, /* a stream that can be positioned */
    END_ANY,
    END_INLINE,
    END_EMBEDDED,
};

/* What the count of a segment fixes. */
enum count_rule {
    COUNT_NO_DATA, /* a command: the residual queues stay as they are */
    COUNT_SOURCE_BLOCKS,
    COUNT_DESTINATION_BLOCKS,
    COUNT_BYTES_PROCESSED,
    COUNT_BYTES_WRITTEN,
    COUNT_BYTES_BOTH,
    COUNT_IMAGE_BLOCKS,
    COUNT_IMAGE_FILEMARKS,
};

/* Offsets in the descriptor; 0 for a field that the type does not have. */
struct end_layout {
    enum end_kind kind;
    uint8_t lba_at, byte_offset_at, transfer_len_at;
};

struct segment_type {
    uint8_t code, holding_code; /* the second, if not 0, also holds the data for the host */
    uint16_t len;               /* of the whole descriptor; the least if it is open-ended */
    bool open_ended;
    struct end_layout source, destination;
    enum count_rule rule;
    struct wire_field count;
    bool has_dc;
    bool only_looks; /* at its destination, so the right to read is enough */
    bool runs_last;
    /* With COUNT_NO_DATA: fills in step->command. */
    void (*command)(const struct segment *segment, struct step *step);
};

enum segment_field {
    SEGMENT_SOURCE_AT = 4,
    SEGMENT_DESTINATION_AT = 6,
    SEGMENT_VERIFY_DEVICE = 0x07,
    INLINE_OFFSET_AT = 12,
    EMBEDDED_DATA_AT = 16,
};

const struct segment_type *segment_type_find(uint8_t code);

static inline bool segment_holds_data(const struct segment *segment)
{
    return segment->descriptor.data[0] != segment->type->code;
}

static inline bool end_is_device(const struct end_layout *end)
{
    return end->kind != END_NONE && end->kind != END_INLINE && end->kind != END_EMBEDDED;
}

static inline bool cscd_is_stream(const struct cscd *cscd)
{
    return cscd->type == TYPE_STREAM || cscd->type == TYPE_COPY_MANAGER;
}
