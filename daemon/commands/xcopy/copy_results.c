#include "daemon/commands/xcopy/copy_results.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

/* Windows never reads the results of a write that went well, so old ones make way. */
#define RESULTS_KEPT 256
#define HELD_BYTES_IN_ALL (32 * MIB)

static size_t running_in_all, held_bytes_in_all;

struct listed_copy *listed_copy_find(const struct itl_nexus *itl, uint32_t list_id)
{
    struct listed_copy *listed;
    LIST_FOREACH (listed, &itl->copies, link)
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
    LIST_REMOVE(listed, link);
    listed->itl->copies_ended--;
    listed_copy_drop_data(listed);
    free(listed);
}

void listed_copies_forget(struct itl_nexus *itl, enum forget_reason reason)
{
    for (struct listed_copy *listed = LIST_FIRST(&itl->copies), *next; listed; listed = next) {
        next = LIST_NEXT(listed, link);
        if (!listed->operation && reason != FORGET_TASK_SET)
            listed_copy_drop(listed);
    }
}

/* QEMU and iscsi-dd run many copies under one identifier whose results they never ask for. */
static bool shares_its_id(const struct listed_copy *listed)
{
    return listed->action == SA_XCOPY_LID1 && listed->usage == LIST_ID_MAY_DROP_RESULTS;
}

static struct scsi_result take_id(const struct listed_copy *new)
{
    for (struct listed_copy *old = LIST_FIRST(&new->itl->copies), *next; old; old = next) {
        next = LIST_NEXT(old, link);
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

struct scsi_result listed_copy_begin(struct operation *operation, uint32_t list_id,
                                     enum list_id_usage usage, size_t segment_count)
{
    struct itl_nexus *itl = operation->command->itl;
    struct listed_copy new = { .itl = itl,
                               .list_id = list_id,
                               .usage = usage,
                               .action = (uint8_t)operation->command->type->action,
                               .operation = operation,
                               .status.segments = segment_count };
    struct scsi_result result = new.usage == LIST_ID_NONE ? scsi_good() : take_id(&new);
    if (!scsi_is_good(&result))
        return result;
    bool has_room = itl->copies_running < COPIES_PER_ITL && running_in_all < COPIES_IN_ALL;
    struct listed_copy *listed = has_room ? malloc(sizeof(*listed)) : NULL;
    if (!listed)
        return scsi_illegal_request(ASC_INSUFFICIENT_RESOURCES);
    *listed = new;
    LIST_INSERT_HEAD(&itl->copies, listed, link);
    itl->copies_running++;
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

static void drop_oldest(struct itl_nexus *itl)
{
    struct listed_copy *listed, *oldest = NULL;
    LIST_FOREACH (listed, &itl->copies, link)
        oldest = listed->operation ? oldest : listed;
    assert(oldest);
    listed_copy_drop(oldest);
}

void listed_copy_end(struct operation *operation, struct scsi_result result,
                     struct copy_status status, struct view data)
{
    struct listed_copy *listed = operation->listed;
    if (!listed)
        return;
    struct itl_nexus *itl = listed->itl;
    struct pending_abort *wait = listed->aborts;
    if (itl->copies_ended >= RESULTS_KEPT)
        drop_oldest(itl);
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
    itl->copies_running--;
    running_in_all--;
    itl->copies_ended++;
    if (listed->usage == LIST_ID_NONE)
        listed_copy_drop(listed);
    while (wait) {
        struct command *command = wait->command;
        wait = wait->next;
        command_finish(command, scsi_good());
    }
}
