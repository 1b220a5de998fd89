/* A command set has its rows beside its handlers. docs/contributing/extending.md adds a command. */
#include "daemon/commands/command_table.h"

#include "daemon/commands/block/disk.h"
#include "daemon/commands/copy_vpd.h"
#include "daemon/commands/primary/primary.h"

extern const struct command_set inquiry_commands, status_commands, report_commands, mode_commands,
    capacity_commands, read_write_commands, verify_commands, atomic_commands, provisioning_commands,
    reservation_commands, alias_commands, xcopy_commands, copy_result_commands, token_commands,
    xor_commands;

static const struct command_set *const sets[] = {
    &inquiry_commands,      &status_commands,      &report_commands, &mode_commands,
    &capacity_commands,     &read_write_commands,  &verify_commands, &atomic_commands,
    &provisioning_commands, &reservation_commands, &alias_commands,  &xcopy_commands,
    &copy_result_commands,  &token_commands,       &xor_commands,    NULL,
};

/* In ascending order. */
static const struct vpd_page vpd_pages[] = {
    { .code = 0x00, .append = vpd_supported_pages },
    { .code = 0x80, .append = vpd_serial_number },
    { .code = 0x83, .append = vpd_device_identification },
    { .code = 0x86, .append = vpd_extended_inquiry },
    { .code = 0x88, .append = vpd_scsi_ports },
    { .code = 0x8f, .append = vpd_third_party_copy },
    { .code = 0xb0, .needs_medium = true, .append = vpd_block_limits },
    { .code = 0xb1, .needs_medium = true, .append = vpd_block_characteristics },
    { .code = 0xb2, .needs_medium = true, .append = vpd_provisioning },
    { .append = NULL },
};

const struct command_table command_table = {
    .sets = sets,
    .vpd_pages = vpd_pages,
    .answer_without_unit = answer_without_unit,
};
