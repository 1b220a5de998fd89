/* Designation descriptors of VPD page 83h (SPC-4 7.8.6), LUN fields and iSCSI names. */
#pragma once

#include "transports/scsi/bytes.h"

#define ISCSI_NAME_SIZE 224
#define NAA6_LEN 16

enum code_set {
    CODE_SET_BINARY = 1,
    CODE_SET_ASCII = 2,
    CODE_SET_UTF8 = 3
};
enum association {
    ASSOCIATION_UNIT = 0,
    ASSOCIATION_PORT = 1,
    ASSOCIATION_DEVICE = 2
};
enum designator_type {
    DESIGNATOR_VENDOR = 0,
    DESIGNATOR_T10 = 1,
    DESIGNATOR_EUI64 = 2,
    DESIGNATOR_NAA = 3,
    DESIGNATOR_RELATIVE_PORT = 4,
    DESIGNATOR_PORT_GROUP = 5,
    DESIGNATOR_NAME = 8,
};

struct designator {
    uint8_t code_set, association, type, len;
    uint8_t value[255];
};

/* What follows the header of VPD page @code. Returns false for another page, or one that is cut. */
bool vpd_page_body(struct view page, uint8_t code, struct view *out);
/* Takes one descriptor off @rest. Returns false at the end, or if it is cut short. */
bool designator_take(struct view *rest, struct designator *out);
/* How well it names a logical unit: the higher the better, and 0 if it names something else. */
unsigned designator_rank(const struct designator *designator);
/* Whether it is a unit's vendor-specific designator, and fits a CSCD descriptor. A host may name
 * the unit by it, but nothing makes it unique, so it has no rank. */
bool designator_is_vendor_specific(const struct designator *designator);
/* Code set, association, type, length and bytes all agree. An empty one equals nothing. */
bool designator_equal(const struct designator *a, const struct designator *b);
struct designator designator_naa(const uint8_t *value, uint8_t len);
/* "naa.6001...", "eui.", "t10." or "id.", and the value in hex. */
void designator_format(const struct designator *designator, char *out, size_t size);
/* Undoes that, with the usual code set of the type. Returns false for any other text. */
bool designator_parse(const char *text, struct designator *out);

/* The SCSI name string of an iSCSI target port, or with a @port of 0 that of the target device. */
struct designator designator_of_target(const char *name, uint16_t port);
/* Writes the designation descriptor, as of an iSCSI target, and returns its length. */
#define DESIGNATOR_HEADER_LEN 4
size_t designator_put(uint8_t *out, const struct designator *designator);

/* The copy descriptor that names a unit by its designator (SPC-4 6.4.5.6), and the room in it. */
#define CSCD_DESIGNATOR 0xe4
#define CSCD_DESIGNATOR_MAX_LEN 20
/* Fills in such a descriptor for a disk, over 32 zero bytes. A longer designator is cut. */
void designator_put_cscd(uint8_t *cscd, const struct designator *designator, uint32_t block_len);

/* A LUN is its 8-byte field, read as a big-endian number, unless it is called a number. */
#define LUN_NUMBER_MAX 16383
uint64_t lun_from_number(uint16_t number);
/* Accepts peripheral and flat addressing. Returns false for any other form. */
bool lun_to_number(uint64_t lun, uint16_t *out);
/* Arrays write LUN 256 as 4100h, with flat addressing, or as 0100h. Returns the form that @lun is
 * not in, or @lun itself if it has no other. */
uint64_t lun_other_form(uint64_t lun);

struct lun_text {
    char text[24];
};

/* As in a device's name: its number, or else the whole field in hex. */
struct lun_text lun_text(uint64_t lun);
/* The LUNs in REPORT LUNS data, 8 bytes each. Returns false if the list is cut short. */
bool lun_list_body(struct view data, struct view *out);

/* 1 to 223 bytes with no space or control character. */
bool iscsi_name_valid(const char *name);
bool iscsi_name_equal(const char *a, const char *b);
