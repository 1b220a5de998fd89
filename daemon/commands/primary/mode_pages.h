/* The mode pages, as plain bytes: all hosts share them, none is saved, a reset restores them. */
#pragma once

#include "daemon/server/unit.h"

#define MODE_ALL_PAGES 0x3f

/* The PC field of MODE SENSE. */
enum mode_values {
    MODE_CURRENT,
    MODE_CHANGEABLE,
    MODE_DEFAULT,
    MODE_SAVED
};

/* What the pages describe. */
struct mode_subject {
    bool has_medium;
    uint32_t block_len; /* 0 if not known, as is @blocks */
    uint64_t blocks;
    struct mode_settings settings;
};

/* Returns false if there is no such page. @values is not MODE_SAVED. */
bool mode_pages_append(const struct mode_subject *subject, uint8_t code, enum mode_values values,
                       struct builder *out);
/* Reads the parameter list of MODE SELECT(6), or with @long_header that of MODE SELECT(10). Sets
 * @out only if all of it is valid. */
struct scsi_result mode_list_parse(const struct mode_subject *subject, struct view list,
                                   bool long_header, struct mode_settings *out);
