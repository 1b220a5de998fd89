/* Each manager takes the next range from the waiting set whenever it has room, so a fast one does
 * more. A range whose command fails goes back into the set. Copying it again is harmless, and so
 * are a lost manager's late writes while the copy runs: they carry the same bytes to the same
 * blocks.
 *
 * Neither is true if the ranges overlap. Then one command runs at a time, in the order of memmove,
 * and any failure ends the copy.
 *
 * A manager is READY until its session breaks. It is then RECOVERING until its commands are back
 * and its aliases are set again. It is GONE when that fails, or when it cannot reach a disk. */
#include "daemon/cli/via/via.h"

#include <assert.h>
#include <errno.h>
#include <inttypes.h>

#define COMMAND_FIRST_BYTES (4 * MIB)
#define COMMAND_MIN_BYTES (256 * KIB)
#define COMMAND_MAX_BYTES (256 * MIB)
#define QUICK_NS (500 * NS_PER_MS)
#define SLOW_NS (4 * NS_PER_S)
#define MAX_FAILED_RECOVERIES 3

static void give_up(struct via *via, const char *reason)
{
    if (!via->failed)
        errmsg_set(&via->errmsg, 0, "%s", reason);
    via->failed = true;
}

static bool goes_backwards(const struct via *via)
{
    return via->overlaps &&
           via->disks[LOGIN_DESTINATION].at_bytes > via->disks[LOGIN_SOURCE].at_bytes;
}

static uint64_t segment_bytes(const struct via *via, const struct manager *manager)
{
    uint64_t most = (uint64_t)UINT16_MAX * via->disks[LOGIN_SOURCE].block_len;
    most = min_u64(most, manager->limits.segment_bytes);
    /* Whole mebibytes keep every segment as well aligned as the first. */
    most = most > MIB ? round_down(most, MIB) : most;
    return max_u64(round_down(most, via->unit_bytes), via->unit_bytes);
}

static uint64_t command_bytes(const struct via *via, const struct manager *manager)
{
    uint64_t bytes = manager->command_bytes;
    bytes = min_u64(bytes, segment_bytes(via, manager) * manager->limits.segments);
    if (via->options->rate_bytes)
        bytes = min_u64(bytes, via->options->rate_bytes / 8);
    /* Towards the end the commands shrink, so that the managers finish together. */
    if (via->manager_count > 1) {
        uint64_t fair =
            (via->len_bytes - via->bytes_done) / via->manager_count / COMMANDS_IN_FLIGHT;
        bytes = min_u64(bytes, round_up(fair + 1, MIB));
    }
    return max_u64(round_down(bytes, via->unit_bytes), via->unit_bytes);
}

/* A tail of part of a block is a range of its own. */
static struct extent next_range(const struct via *via, uint64_t most_bytes)
{
    bool backwards = goes_backwards(via);
    struct extent range = backwards ? extent_set_previous(via->waiting, via->len_bytes)
                                    : extent_set_next(via->waiting, 0);
    uint64_t tail = range.len_bytes % via->unit_bytes;
    uint64_t len = tail > 0 && (backwards || range.len_bytes == tail)
                       ? tail
                       : min_u64(most_bytes, range.len_bytes - tail);
    return (struct extent){ backwards ? extent_end(range) - len : range.at_bytes, len };
}

static struct builder build_list(const struct via *via, struct manager *manager,
                                 struct extent range)
{
    const struct via_disk *from = &via->disks[LOGIN_SOURCE];
    const struct via_disk *to = &via->disks[LOGIN_DESTINATION];
    struct builder list = { 0 };
    extended_copy_begin(&list, manager->limits.without_list_id, manager->next_list_id++,
                        LIST_PRIORITY, manager->cscds);
    for (uint64_t done = 0, len; done < range.len_bytes; done += len) {
        len = min_u64(segment_bytes(via, manager), range.len_bytes - done);
        uint64_t at = goes_backwards(via) ? extent_end(range) - done - len : range.at_bytes + done;
        uint64_t source_lba = (from->at_bytes + at) / from->block_len;
        uint64_t destination_lba = (to->at_bytes + at) / to->block_len;
        if (len < via->unit_bytes)
            extended_copy_add(&list, SEGMENT_BYTES, source_lba, destination_lba, (uint32_t)len);
        else
            extended_copy_add(&list, SEGMENT_BLOCKS, source_lba, destination_lba,
                              (uint16_t)(len / from->block_len));
    }
    return list;
}

static void count_success(struct via *via, const struct manager_command *command)
{
    struct manager *manager = command->manager;
    uint64_t took_ns = loop_now_ns(via->initiator.loop) - command->sent_ns;
    via->bytes_done += command->range.len_bytes;
    manager->bytes_done += command->range.len_bytes;
    manager->failed_recoveries = 0;
    if (took_ns < QUICK_NS)
        manager->command_bytes =
            min_u64(max_u64(manager->command_bytes,
                            2 * round_down(command->range.len_bytes, COMMAND_MIN_BYTES)),
                    COMMAND_MAX_BYTES);
    else if (took_ns > SLOW_NS)
        manager->command_bytes = round_up(
            min_u64(manager->command_bytes, command->range.len_bytes / 2 + 1), COMMAND_MIN_BYTES);
}

static void judge_failure(struct via *via, const struct manager_command *command)
{
    struct manager *manager = command->manager;
    const struct device *device = manager->peer.device;
    struct errmsg errmsg = via_explain(via, manager, &command->io);
    struct scsi_result result = reply_decode(&command->io.reply);
    bool answered = command->io.fault == FAULT_STATUS;
    bool session_broke = !answered || device->interruptions != manager->interruptions;
    bool disk_refused = result.key == KEY_COPY_ABORTED && result.origin != ORIGIN_NONE;
    manager->may_still_write |= command->io.fault == FAULT_UNANSWERED;
    if (extent_set_add(via->waiting, command->range.at_bytes, command->range.len_bytes) < 0)
        give_up(via, "out of memory");

    if (via->overlaps) {
        errmsg_set(&errmsg, 0,
                   "%s; the ranges may overlap, so bytes %" PRIu64 " to %" PRIu64
                   " of the copy are in doubt and cannot be tried again",
                   errmsg.text, command->range.at_bytes, extent_end(command->range) - 1);
        give_up(via, errmsg.text);
    } else if (disk_refused) {
        give_up(via, errmsg.text);
    } else if (!session_broke || device->unreachable || device->stale ||
               manager->failed_recoveries >= MAX_FAILED_RECOVERIES) {
        via_retire(via, manager, &errmsg);
    } else if (manager->state == MANAGER_READY) {
        manager->state = MANAGER_RECOVERING;
    }
}

/* The new login had the old one's ISID, so the manager has ended the old commands by now. */
static void end_recovery(struct via *via, struct manager *manager, const struct io *io)
{
    if (io->fault != FAULT_NONE) {
        struct errmsg errmsg = io_describe(manager->peer.device, io);
        via_retire(via, manager, &errmsg);
        return;
    }
    manager->state = MANAGER_READY;
    manager->may_still_write = false;
    manager->interruptions = manager->peer.device->interruptions;
}

static void on_answer(struct io *io)
{
    struct manager_command *command = CONTAINER_OF(io, struct manager_command, io);
    struct via *via = command->via;
    if (command->range.len_bytes == 0)
        end_recovery(via, command->manager, io);
    else if (io->fault == FAULT_NONE)
        count_success(via, command);
    else
        judge_failure(via, command);
    command->manager->in_flight--;
    via->in_flight--;
    command->manager = NULL;
    builder_done(&command->list);
}

/* Takes over @list. */
static void send_command(struct via *via, struct manager *manager, struct extent range,
                         struct builder list, struct io io)
{
    assert(manager->in_flight < COMMANDS_IN_FLIGHT);
    struct manager_command *command = manager->commands;
    while (command->manager)
        command++;
    io.done = on_answer;
    *command =
        (struct manager_command){ via, manager, range, list, io, loop_now_ns(via->initiator.loop) };
    manager->in_flight++;
    via->in_flight++;
    device_submit(manager->peer.device, &command->io);
}

static void recover(struct via *via, struct manager *manager)
{
    const struct io test_unit_ready = { .op = IO_COMMAND, .command.cdb_len = 6 };
    manager->failed_recoveries++;
    send_command(via, manager, (struct extent){ 0 }, (struct builder){ 0 },
                 manager->aliases.len > 0 ? io_change_aliases(&manager->aliases) : test_unit_ready);
}

static bool send_copy(struct via *via, struct manager *manager)
{
    struct extent range = next_range(via, command_bytes(via, manager));
    if (!rate_limit_admit(&via->rate_limit, via->initiator.loop, via->options->rate_bytes,
                          range.len_bytes, NULL))
        return false;
    struct builder list = build_list(via, manager, range);
    if (list.failed || extent_set_remove(via->waiting, range.at_bytes, range.len_bytes) < 0) {
        builder_done(&list);
        give_up(via, "out of memory");
        return false;
    }
    via->commands++;
    send_command(via, manager, range, list, io_extended_copy(&list));
    return true;
}

/* Of the ready managers with room, the one with the fewest commands, and then the least done. */
static struct manager *idlest_manager(struct via *via)
{
    struct manager *best = NULL;
    for (size_t i = 0; i < via->manager_count; i++) {
        struct manager *manager = &via->managers[i];
        if (manager->state == MANAGER_READY &&
            manager->in_flight < min_u64(COMMANDS_IN_FLIGHT, manager->limits.concurrent) &&
            (!best || manager->in_flight < best->in_flight ||
             (manager->in_flight == best->in_flight && manager->bytes_done < best->bytes_done)))
            best = manager;
    }
    return best;
}

static bool has_more_to_send(const struct via *via)
{
    return !via->failed && extent_set_count(via->waiting) > 0;
}

static void pump(struct via *via)
{
    if (via->initiator.interrupted && has_more_to_send(via))
        give_up(via, "interrupted");
    for (size_t i = 0; !via->failed && i < via->manager_count; i++) {
        if (via->managers[i].state == MANAGER_RECOVERING && via->managers[i].in_flight == 0)
            recover(via, &via->managers[i]);
    }
    while (has_more_to_send(via) && !(via->overlaps && via->in_flight > 0)) {
        struct manager *manager = idlest_manager(via);
        if (!manager || !send_copy(via, manager))
            break;
    }
}

int via_distribute(struct via *via)
{
    via->waiting = extent_set_new(EXTENT_SET_EXACT);
    if (!via->waiting || extent_set_add(via->waiting, 0, via->len_bytes) < 0)
        give_up(via, "out of memory");
    for (size_t i = 0; i < via->manager_count; i++)
        via->managers[i].command_bytes = COMMAND_FIRST_BYTES;
    for (pump(via); via->in_flight > 0 || has_more_to_send(via); pump(via))
        loop_step(via->initiator.loop);
    timer_stop(&via->rate_limit.timer);
    extent_set_free(via->waiting);
    return via->bytes_done == via->len_bytes ? 0 : -EIO;
}
