/* The commands that every logical unit has (SPC-4). */
#pragma once

#include "daemon/server/command.h"

/* All target ports are equal, so they form one group. */
#define PORT_GROUP 1

struct vpd_page {
    uint8_t code;
    bool needs_medium;
    /* Appends what follows the page's four-byte header. NULL ends the table. */
    void (*append)(const struct command *command, struct builder *page);
};

/* Ends a task that is addressed to a LUN at which the host finds no unit. */
void answer_without_unit(struct nexus *nexus, struct task *task);

/* @unit is NULL for a LUN with no unit. */
void inquiry_append_standard(const struct unit *unit, struct builder *out);
/* REPORT LUNS, through whichever LUN it came. */
struct scsi_result luns_append(struct nexus *nexus, const uint8_t *cdb, struct builder *out);

/* The bodies of VPD pages 00h, 80h, 86h, 83h and 88h. */
void vpd_supported_pages(const struct command *command, struct builder *page);
void vpd_serial_number(const struct command *command, struct builder *page);
void vpd_extended_inquiry(const struct command *command, struct builder *page);
void vpd_device_identification(const struct command *command, struct builder *page);
void vpd_scsi_ports(const struct command *command, struct builder *page);
