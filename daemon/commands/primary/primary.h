/* The commands that every logical unit has (SPC-4). */
#pragma once

#include "daemon/server/command.h"

#define VENDOR "XCOPYD  "
#define VENDOR_LEN 8
/* All target ports are equal, so they form one group. */
#define PORT_GROUP 1

extern const struct command_family inquiry_commands, status_commands, report_commands,
    mode_commands;

/* Ends a task that is addressed to a LUN at which the host finds no unit. */
void absent_unit_answer(struct nexus *nexus, struct task *task);

/* @unit is NULL for a LUN with no unit. */
void inquiry_append_standard(const struct unit *unit, struct builder *out);
/* REPORT LUNS, through whichever LUN it came. */
struct scsi_result luns_append(struct nexus *nexus, const uint8_t *cdb, struct builder *out);
/* The parameter data of REQUEST SENSE. */
void sense_append(const struct scsi_result *result, const uint8_t *cdb, struct builder *out);

/* The bodies of VPD pages 83h and 88h. */
void identification_append(const struct command *command, struct builder *page);
void ports_append(const struct command *command, struct builder *page);
