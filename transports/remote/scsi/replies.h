/* Parsers for what a unit says about itself. Each takes the bytes that arrived, trusts none of
 * them, and returns false if they make no sense. */
#pragma once

#include "transports/device/device.h"

/* Zero it, then run the parsers in the order below, and facts_conclude() last. */
struct unit_facts {
    struct device_info info; /* without the names, which the route gives */
    uint64_t lun;            /* in the form that the target knows */
    bool present;
    bool has_vpd_serial, has_vpd_limits, has_vpd_provisioning;

    bool short_cdbs; /* it knows no READ CAPACITY (16), so it gets 10-byte commands */
    bool has_fua;
    bool has_unmap, has_unmapping_write_same;
    bool hides_limits;        /* page B0h failed, so its unmap granule may be of any size */
    uint32_t unmap_alignment; /* the first block of some granule */
    struct {
        uint32_t transfer, xor_transfer, unmap;
        uint64_t write_same;
    } stated_blocks; /* 0 where it states no limit */

    bool has_copy_manager;
    bool copies_without_list_id;
    uint32_t max_copy_blocks; /* 0 if it cannot copy between disks that designators name */
};

bool parse_inquiry(struct view reply, struct unit_facts *facts);
bool parse_vpd_pages(struct view reply, struct unit_facts *facts);
bool parse_vpd_serial(struct view reply, struct unit_facts *facts);
bool parse_vpd_identification(struct view reply, struct unit_facts *facts);
bool parse_capacity_16(struct view reply, struct unit_facts *facts);
bool parse_capacity_10(struct view reply, struct unit_facts *facts);
bool parse_vpd_limits(struct view reply, struct unit_facts *facts);
bool parse_vpd_provisioning(struct view reply, struct unit_facts *facts);
bool parse_mode_header(struct view reply, struct unit_facts *facts);
bool parse_xor_write_support(struct view reply, struct unit_facts *facts);
bool parse_copy_parameters(struct view reply, struct unit_facts *facts);
/* Works out the limits in facts->info. */
void facts_conclude(struct unit_facts *facts, uint32_t link_max_bytes);

/* Whether @now is the unit that @before described, with the same size and the same promise of
 * zeros. Its limits may differ. */
bool facts_still_hold(const struct unit_facts *before, const struct unit_facts *now);

/* GET LBA STATUS data, as runs from @lba on that cover at most @blocks. Returns their count, which
 * is at least 1: what is not clearly unmapped counts as mapped. */
size_t parse_lba_status(struct view reply, uint64_t lba, uint64_t blocks, struct block_run *runs,
                        size_t capacity);
