/* A host that talks to the copy manager on one LUN. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"
#include "tests/lib/wire/copy_list.h"

struct copy_host {
    struct initiator *link;
    uint16_t lun;
};

/* Logs in, and clears the unit attentions. @name may be NULL. */
struct copy_host copy_host_login(uint16_t port, const char *target, const char *name, uint16_t lun);
struct copy_host copy_host_on(struct copy_host host, uint16_t lun);

/* An entry of CHANGE ALIASES: an iSCSI name with 127.0.0.1 and @port as its hint. */
struct view alias_entry(uint64_t alias, const char *name, uint16_t port);
struct initiator_result copy_host_change_aliases(struct copy_host host, struct view entries);
void copy_host_alias(struct copy_host host, uint64_t alias, const char *name, uint16_t port);

uint32_t copy_host_send(struct copy_host host, const struct copy_list *list);
struct initiator_result copy_host_run(struct copy_host host, const struct copy_list *list);
/* One segment, from the first descriptor to the second. */
struct copy_list one_segment(struct view source, struct view destination, unsigned blocks,
                             uint64_t from_lba, uint64_t to_lba);
struct initiator_result copy_host_copy(struct copy_host host, struct view source,
                                       struct view destination, unsigned blocks, uint64_t from_lba,
                                       uint64_t to_lba);

struct initiator_result copy_host_out(struct copy_host host, struct view cdb, struct view data);
/* @data lasts as long as the program. */
struct initiator_result copy_host_try_in(struct copy_host host, struct view cdb, size_t room,
                                         struct view *data);
/* Fails unless the status is GOOD. */
struct view copy_host_in(struct copy_host host, struct view cdb, size_t room);
/* An E4h descriptor with the first 16-byte NAA on the LUN's VPD page 83h. */
struct view copy_host_cscd(struct copy_host host);
