/* INQUIRY: the standard data, and the VPD pages (SPC-4 6.6 and 7.8). */
#include "daemon/commands/primary/primary.h"

#define EVPD 0x01
#define NO_UNIT_HERE 0x7f
#define STANDARD_LEN 96
#define VERSIONS_AT 58

enum {
    VERSION_SPC4 = 0x06,
    HISUP = 0x10,
    RESPONSE_FORMAT = 0x02,
    TPGS_IMPLICIT = 0x10,
    THIRD_PARTY_COPY = 0x08,
    MULTIP = 0x10,
    CMDQUE = 0x02,
};

enum version_descriptor {
    DESCRIPTOR_SAM5 = 0x00a0,
    DESCRIPTOR_SPC4 = 0x0460,
    DESCRIPTOR_SBC3 = 0x04c0,
    DESCRIPTOR_ISCSI = 0x0960,
};

static uint8_t peripheral_byte(const struct unit *unit)
{
    if (!unit)
        return NO_UNIT_HERE;
    return unit_has_medium(unit) ? TYPE_BLOCK : TYPE_COPY_MANAGER;
}

void inquiry_append_standard(const struct unit *unit, struct builder *out)
{
    bool disk = unit && unit_has_medium(unit);

    builder_be(out, 1, peripheral_byte(unit));
    builder_zeros(out, 1);
    builder_be(out, 1, VERSION_SPC4);
    builder_be(out, 1, HISUP | RESPONSE_FORMAT);
    builder_be(out, 1, STANDARD_LEN - 5);
    builder_be(out, 1, unit ? TPGS_IMPLICIT | THIRD_PARTY_COPY : 0);
    builder_be(out, 1, MULTIP);
    builder_be(out, 1, CMDQUE);
    builder_bytes(out, VENDOR, VENDOR_LEN);
    /* ESXi offloads only between disks whose product is the same. */
    builder_bytes(out, disk ? "Exported disk   " : "Copy manager    ", 16);
    builder_bytes(out, XCOPYD_VERSION, 3);
    builder_be(out, 1, ' ');
    builder_pad(out, 0, VERSIONS_AT);
    builder_be(out, 2, DESCRIPTOR_SAM5);
    builder_be(out, 2, DESCRIPTOR_ISCSI);
    builder_be(out, 2, DESCRIPTOR_SPC4);
    if (disk)
        builder_be(out, 2, DESCRIPTOR_SBC3);
    builder_pad(out, 0, STANDARD_LEN);
}

void vpd_serial_number(const struct command *command, struct builder *page)
{
    builder_bytes(page, command->unit->serial, UNIT_SERIAL_LEN);
}

void vpd_extended_inquiry(const struct command *command, struct builder *page)
{
    enum {
        HEADSUP = 0x04,
        ORDSUP = 0x02,
        SIMPSUP = 0x01,
        V_SUP = 0x01,
        LUICLR = 0x01
    };

    builder_zeros(page, 1);
    builder_be(page, 1, HEADSUP | ORDSUP | SIMPSUP);
    builder_be(page, 1, unit_has_medium(command->unit) ? V_SUP : 0);
    builder_be(page, 1, LUICLR);
    builder_zeros(page, 56);
}

static bool offers(const struct unit *unit, const struct vpd_page *page)
{
    return !page->needs_medium || unit_has_medium(unit);
}

void vpd_supported_pages(const struct command *command, struct builder *page)
{
    for (const struct vpd_page *row = command->table->vpd_pages; row->append; row++) {
        if (offers(command->unit, row))
            builder_be(page, 1, row->code);
    }
}

static struct scsi_result report_inquiry(struct command *command, struct builder *data)
{
    const uint8_t *cdb = command->cdb;

    if (!(cdb[1] & EVPD) && cdb[2] == 0) {
        inquiry_append_standard(command->unit, data);
        return scsi_good();
    }
    const struct vpd_page *row = command->table->vpd_pages;
    while (row->append && row->code != cdb[2])
        row++;
    if (!(cdb[1] & EVPD) || !row->append || !offers(command->unit, row))
        return scsi_bad_cdb(2, NO_BIT);
    builder_be(data, 1, peripheral_byte(command->unit));
    builder_be(data, 1, row->code);
    builder_zeros(data, 2);
    row->append(command, data);
    builder_set_length(data, 2, 2);
    return scsi_good();
}

static const struct command_type types[] = {
    { .name = "INQUIRY",
      .opcode = OP_INQUIRY,
      .usage = { 0, EVPD, 0xff },
      .length = { 3, 2 },
      .access = ACCESS_ALWAYS,
      .ignores_attentions = true,
      .head_of_queue = true,
      .report = report_inquiry },
};

const struct command_set inquiry_commands = { .types = types, .count = COUNT_OF(types) };
