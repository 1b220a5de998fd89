/* The alias list of one nexus and unit (SPC-4, CHANGE ALIASES and REPORT ALIASES). */
#pragma once

#include "aliases/designation.h"
#include "transports/scsi/result.h"

#define ALIAS_MAX_ENTRIES 1024
#define ALIAS_MAX_LIST_BYTES (1 * MIB)

struct alias_list;

struct alias_list *alias_list_new(void);
void alias_list_free(struct alias_list *list);

/* Applies a parameter list, whole or not at all. @in_use: a running command uses an alias of it. */
struct scsi_result alias_list_change(struct alias_list *list, struct view parameters, bool in_use);
/* The rest take NULL for an empty list. Entries stay in the order in which they were added. */
void alias_list_report(const struct alias_list *list, struct builder *out);
size_t alias_list_count(const struct alias_list *list);
/* Returns the value of entry @index, and writes its designation in words. */
uint64_t alias_list_describe(const struct alias_list *list, size_t index, char *out, size_t size);
/* The bytes are borrowed until the list changes. */
bool alias_list_find(const struct alias_list *list, uint64_t alias, struct designation *out);
