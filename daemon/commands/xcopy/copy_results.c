#include "daemon/commands/xcopy/copy_results.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* Windows never reads the results of a write that went well, so old ones make way. */
#define RESULTS_KEPT 256
#define HELD_BYTES_IN_ALL (32 * MIB)

struct copy_results {
    TAILQ_HEAD(listed_list, listed_copy) copies; /* newest first */
    size_t running, ended;
};

static size_t running_in_all, held_bytes_in_all;

struct listed_copy *listed_copy_find(const struct itl_nexus *itl, uint32_t list_id)
{
    if (!itl->copy_results)
        return NULL;
    struct listed_copy *listed;
    TAILQ_FOREACH (listed, &itl->copy_results->copies, link)
        if (listed->list_id == list_id && listed->usage != LIST_ID_NONE)
            break;
    return listed;
}

void listed_copy_drop_data(struct listed_copy *listed)
{
    held_bytes_in_all -= listed->data_len;
    free(listed->data);
    listed->data = NULL;
    listed->data_len = 0;
}

void listed_copy_drop(struct listed_copy *listed)
{
    assert(!listed->operation);
    TAILQ_REMOVE(&listed->results->copies, listed, link);
    listed->results->ended--;
    listed_copy_drop_data(listed);
    free(listed);
}

void listed_copies_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    struct copy_results *results = itl->copy_results;
    if (!results || reason == FORGET_TASK_SET)
        return;
    struct listed_copy *listed, *next;
    TAILQ_FOREACH_SAFE (listed, &results->copies, link, next)
        if (!listed->operation)
            listed_copy_drop(listed);
    if (results->running == 0) {
        free(results);
        itl->copy_results = NULL;
    }
}

/* QEMU and iscsi-dd run many copies under one identifier whose results they never ask for. */
static bool shares_its_id(const struct listed_copy *listed)
{
    return listed->action == SA_XCOPY_LID1 && listed->usage == LIST_ID_MAY_DROP_RESULTS;
}

static struct scsi_result take_id(struct copy_results *results, const struct listed_copy *new)
{
    struct listed_copy *old, *next;
    TAILQ_FOREACH_SAFE (old, &results->copies, link, next) {
        if (old->list_id != new->list_id || old->usage == LIST_ID_NONE)
            continue;
        if (!old->operation)
            listed_copy_drop(old);
        else if ((old->action == SA_XCOPY_LID1) != (new->action == SA_XCOPY_LID1))
            return scsi_illegal_request(ASC_INVALID_FIELD_IN_LIST);
        else if (!shares_its_id(old) || !shares_its_id(new))
            return scsi_illegal_request(ASC_OPERATION_IN_PROGRESS);
    }
    return scsi_good();
}

static struct copy_results *results_of(struct itl_nexus *itl)
{
    if (itl->copy_results)
        return itl->copy_results;
    struct copy_results *results = calloc(1, sizeof(*results));
    if (results)
        TAILQ_INIT(&results->copies);
    return itl->copy_results = results;
}

struct scsi_result listed_copy_begin(struct operation *operation, uint32_t list_id,
                                     enum list_id_usage usage, size_t segment_count)
{
    struct copy_results *results = results_of(operation->command->itl);
    if (!results)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    struct listed_copy new = { .results = results,
                               .list_id = list_id,
                               .usage = usage,
                               .action = (uint8_t)operation->command->type->action,
                               .operation = operation,
                               .status.segments = segment_count };
    struct scsi_result result = new.usage == LIST_ID_NONE ? scsi_good() : take_id(results, &new);
    if (!scsi_is_good(&result))
        return result;
    bool has_room = results->running < COPIES_PER_ITL && running_in_all < COPIES_IN_ALL;
    struct listed_copy *listed = has_room ? malloc(sizeof(*listed)) : NULL;
    if (!listed)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    *listed = new;
    TAILQ_INSERT_HEAD(&results->copies, listed, link);
    results->running++;
    running_in_all++;
    operation->listed = listed;
    return scsi_good();
}

static void keep_data(struct listed_copy *listed, struct view data)
{
    bool has_room =
        listed_copy_uses_token(listed) || held_bytes_in_all + data.len <= HELD_BYTES_IN_ALL;
    listed->data = data.len > 0 && has_room ? malloc(data.len) : NULL;
    listed->status.data_dropped |= data.len > 0 && !listed->data;
    if (!listed->data)
        return;
    memcpy(listed->data, data.data, data.len);
    listed->data_len = data.len;
    held_bytes_in_all += data.len;
}

static void drop_oldest(struct copy_results *results)
{
    struct listed_copy *listed = TAILQ_LAST(&results->copies, listed_list);
    while (listed->operation)
        listed = TAILQ_PREV(listed, listed_list, link);
    listed_copy_drop(listed);
}

void listed_copy_end(struct operation *operation, struct scsi_result result,
                     struct copy_status status, struct view data)
{
    struct listed_copy *listed = operation->listed;
    if (!listed)
        return;
    struct copy_results *results = listed->results;
    struct pending_abort *wait = listed->aborts;
    if (results->ended >= RESULTS_KEPT)
        drop_oldest(results);
    if (operation->stopping && !scsi_is_good(&result)) {
        status.state = COPY_STATE_ABORTED;
        result = scsi_status_only(STATUS_TASK_ABORTED);
    }
    listed->status = status;
    listed->reply = reply_from_result(result);
    listed->device_commands = operation->progress.device_commands;
    keep_data(listed, data);
    operation->listed = NULL;
    listed->operation = NULL;
    results->running--;
    running_in_all--;
    results->ended++;
    if (listed->usage == LIST_ID_NONE)
        listed_copy_drop(listed);
    while (wait) {
        struct command *command = wait->command;
        wait = wait->next;
        command_finish(command, scsi_good());
    }
}
