/* The store behind results.h, as the commands that report from it see it. */
#pragma once

#include "daemon/commands/xcopy/results.h"

/* A COPY OPERATION ABORT that waits for its copy to stop. */
struct pending_abort {
    struct pending_abort *next;
    struct command *command;
};

struct listed_copy {
    TAILQ_ENTRY(listed_copy) link;
    struct copy_results *results;
    uint32_t list_id;
    enum list_id_usage usage;
    uint8_t action; /* of the command that started it */
    size_t segment_count;

    struct operation *operation; /* NULL once it has ended */
    struct pending_abort *aborts;

    enum copy_state state;
    struct reply reply;
    uint64_t transfer_count, device_commands;
    size_t segments;
    uint8_t *data;
    size_t data_len;
    bool data_dropped;
    unsigned reported; /* a bit for each service action that has had its one answer */
};

/* The newest with this identifier, or NULL. */
struct listed_copy *listed_copy_find(const struct itl_nexus *itl, uint32_t list_id);
/* These two are for a copy that has ended. */
void listed_copy_drop(struct listed_copy *listed);
void listed_copy_drop_data(struct listed_copy *listed);
void listed_copies_forget(struct itl_nexus *itl, enum forget_reason reason);

static inline bool listed_copy_uses_token(const struct listed_copy *listed)
{
    return listed->action == SA_POPULATE_TOKEN || listed->action == SA_WRITE_USING_TOKEN;
}
