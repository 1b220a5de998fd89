/* Each manager takes the next range whenever it has room, so a fast one does more. A range whose
 * manager is lost goes back in the queue. Copying it again is harmless, and so are the lost
 * manager's late writes while the copy runs: they carry the same bytes to the same blocks.
 *
 * Neither holds if the ranges overlap. Then one command runs at a time, in the order of memmove,
 * and any failure ends the copy. */
#include "daemon/cli/via/via.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define COMMANDS_IN_FLIGHT 4
#define COMMAND_FIRST_BYTES (4 * MIB)
#define COMMAND_MIN_BYTES (256 * KIB)
#define COMMAND_MAX_BYTES (256 * MIB)
#define QUICK_NS (500 * NS_PER_MS)
#define SLOW_NS (4 * NS_PER_S)
#define MAX_FAILED_RECOVERIES 3

struct dispatch;

/* A range of the copy, waiting or in flight; or, with no length, a manager's CHANGE ALIASES. */
struct share {
    TAILQ_ENTRY(share) link;
    struct dispatch *dispatch;
    uint64_t at, len;
    struct manager *manager;
    struct builder list;
    struct io io;
    uint64_t sent_ns;
};

struct dispatch {
    struct via *via;
    TAILQ_HEAD(, share) waiting;
    unsigned in_flight;
    bool backwards, failed, ended;
    uint64_t next_send_ns;
    struct timer pace;
};

static void pump(struct dispatch *dispatch);

static void give_up(struct dispatch *dispatch, const struct errmsg *errmsg)
{
    if (!dispatch->failed)
        dispatch->via->errmsg = *errmsg;
    dispatch->failed = true;
}

static void retire(struct dispatch *dispatch, struct manager *manager, const struct errmsg *why)
{
    if (dispatch->failed)
        manager->state = MANAGER_GONE;
    else if (manager->state != MANAGER_GONE)
        via_retire(dispatch->via, manager, why);
    dispatch->failed |= !via_first_manager(dispatch->via);
}

static uint64_t segment_bytes(const struct via *via, const struct manager *manager)
{
    uint64_t most = (uint64_t)UINT16_MAX * via->disks[PEER_SOURCE].block_len;
    most = min_u64(most, manager->limits.segment_bytes);
    /* Whole mebibytes keep every segment as well aligned as the first. */
    most = most > MIB ? round_down(most, MIB) : most;
    return max_u64(round_down(most, via->unit_bytes), via->unit_bytes);
}

static uint64_t share_bytes(const struct via *via, const struct manager *manager)
{
    uint64_t bytes = manager->command_bytes;
    bytes = min_u64(bytes, segment_bytes(via, manager) * manager->limits.segments);
    if (via->options->rate_bytes)
        bytes = min_u64(bytes, via->options->rate_bytes / 8);
    /* Towards the end the shares shrink, so that the managers finish together. */
    if (via->manager_count > 1) {
        uint64_t fair =
            (via->len_bytes - via->bytes_done) / via->manager_count / COMMANDS_IN_FLIGHT;
        bytes = min_u64(bytes, round_up(fair + 1, MIB));
    }
    return max_u64(round_down(bytes, via->unit_bytes), via->unit_bytes);
}

/* Cuts a share off the first waiting range. A tail of part of a block is a share of its own. */
static struct share *take_share(struct dispatch *dispatch, uint64_t bytes)
{
    struct share *range = TAILQ_FIRST(&dispatch->waiting);
    uint64_t tail = range->len % dispatch->via->unit_bytes;
    if (tail > 0 && (dispatch->backwards || range->len == tail))
        bytes = tail;
    else
        bytes = min_u64(bytes, range->len - tail);
    if (bytes == range->len) {
        TAILQ_REMOVE(&dispatch->waiting, range, link);
        return range;
    }
    struct share *share = calloc(1, sizeof(*share));
    if (!share)
        return NULL;
    range->len -= bytes;
    share->len = bytes;
    share->at = dispatch->backwards ? range->at + range->len : range->at;
    if (!dispatch->backwards)
        range->at += bytes;
    return share;
}

static void build_list(const struct dispatch *dispatch, struct share *share)
{
    const struct via *via = dispatch->via;
    const struct via_disk *from = &via->disks[PEER_SOURCE];
    const struct via_disk *to = &via->disks[PEER_DESTINATION];
    struct manager *manager = share->manager;
    list_begin(&share->list, &manager->limits, manager->next_list_id++,
               &manager->cscds[PEER_SOURCE], &manager->cscds[PEER_DESTINATION]);
    for (uint64_t done = 0, len; done < share->len; done += len) {
        len = min_u64(segment_bytes(via, manager), share->len - done);
        uint64_t at = share->at + (dispatch->backwards ? share->len - done - len : done);
        uint64_t source_lba = (from->at_bytes + at) / from->block_len;
        uint64_t destination_lba = (to->at_bytes + at) / to->block_len;
        if (len < via->unit_bytes)
            list_add_bytes(&share->list, source_lba, destination_lba, (uint32_t)len);
        else
            list_add_blocks(&share->list, source_lba, destination_lba,
                            (uint16_t)(len / from->block_len));
    }
}

static void send_share(struct dispatch *dispatch, struct share *share, void (*done)(struct io *))
{
    share->dispatch = dispatch;
    share->sent_ns = loop_now_ns(dispatch->via->session.loop);
    share->io.done = done;
    share->manager->in_flight++;
    dispatch->in_flight++;
    device_submit(share->manager->peer.device, &share->io);
}

static struct share *take_answer(struct io *io)
{
    struct share *share = CONTAINER_OF(io, struct share, io);
    share->manager->in_flight--;
    share->dispatch->in_flight--;
    builder_done(&share->list);
    return share;
}

static void count_success(struct via *via, const struct share *share)
{
    struct manager *manager = share->manager;
    uint64_t took_ns = loop_now_ns(via->session.loop) - share->sent_ns;
    via->bytes_done += share->len;
    manager->bytes_done += share->len;
    manager->failed_recoveries = 0;
    if (took_ns < QUICK_NS)
        manager->command_bytes =
            min_u64(max_u64(manager->command_bytes, 2 * round_down(share->len, COMMAND_MIN_BYTES)),
                    COMMAND_MAX_BYTES);
    else if (took_ns > SLOW_NS)
        manager->command_bytes =
            round_up(min_u64(manager->command_bytes, share->len / 2 + 1), COMMAND_MIN_BYTES);
}

static void judge_failure(struct dispatch *dispatch, const struct share *share)
{
    struct via *via = dispatch->via;
    struct manager *manager = share->manager;
    const struct device *device = manager->peer.device;
    struct errmsg errmsg = via_explain(via, manager, &share->io);
    struct scsi_result result = reply_decode(&share->io.reply);
    bool answered = share->io.fault == FAULT_STATUS;
    bool session_broke = !answered || device->interruptions != manager->interruptions;
    bool disk_refused = result.key == KEY_COPY_ABORTED && result.origin != ORIGIN_NONE;
    manager->may_still_write |= share->io.fault == FAULT_UNANSWERED;

    if (via->overlaps) {
        errmsg_set(&errmsg, 0,
                   "%s; the ranges may overlap, so bytes %" PRIu64 " to %" PRIu64
                   " of the copy are in doubt and cannot be tried again",
                   errmsg.text, share->at, share->at + share->len - 1);
        give_up(dispatch, &errmsg);
    } else if (disk_refused) {
        give_up(dispatch, &errmsg);
    } else if (!session_broke || device->unreachable || device->stale ||
               manager->failed_recoveries >= MAX_FAILED_RECOVERIES) {
        retire(dispatch, manager, &errmsg);
    } else if (manager->state == MANAGER_READY) {
        manager->state = MANAGER_RECOVERING;
    }
}

static void copied(struct io *io)
{
    struct share *share = take_answer(io);
    struct dispatch *dispatch = share->dispatch;
    if (io->fault == FAULT_NONE) {
        count_success(dispatch->via, share);
        free(share);
    } else {
        judge_failure(dispatch, share);
        TAILQ_INSERT_HEAD(&dispatch->waiting, share, link);
    }
    pump(dispatch);
}

/* The new login had the old one's ISID, so the manager has ended the old commands by now. */
static void recovered(struct io *io)
{
    struct share *share = take_answer(io);
    struct dispatch *dispatch = share->dispatch;
    struct manager *manager = share->manager;
    if (io->fault == FAULT_NONE) {
        manager->state = MANAGER_READY;
        manager->may_still_write = false;
        manager->interruptions = manager->peer.device->interruptions;
    } else {
        struct errmsg errmsg = io_describe(manager->peer.device, io);
        retire(dispatch, manager, &errmsg);
    }
    free(share);
    pump(dispatch);
}

static void recover(struct dispatch *dispatch, struct manager *manager)
{
    struct share *share = calloc(1, sizeof(*share));
    if (!share) {
        give_up(dispatch, &(struct errmsg){ "out of memory" });
        return;
    }
    manager->failed_recoveries++;
    share->manager = manager;
    if (manager->aliases.len > 0)
        share->io = io_change_aliases(&manager->aliases);
    else
        share->io = (struct io){ .op = IO_COMMAND, .command.cdb_len = 6 };
    send_share(dispatch, share, recovered);
}

static void pace_due(struct timer *timer)
{
    pump(CONTAINER_OF(timer, struct dispatch, pace));
}

static bool may_send(struct dispatch *dispatch, const struct manager *manager)
{
    const struct via *via = dispatch->via;
    if (dispatch->failed || TAILQ_EMPTY(&dispatch->waiting) || manager->state != MANAGER_READY ||
        manager->in_flight >= min_u64(COMMANDS_IN_FLIGHT, manager->limits.concurrent) ||
        (via->overlaps && dispatch->in_flight > 0))
        return false;
    uint64_t now_ns = loop_now_ns(via->session.loop);
    if (now_ns >= dispatch->next_send_ns)
        return true;
    timer_start(via->session.loop, &dispatch->pace,
                (dispatch->next_send_ns - now_ns) / NS_PER_MS + 1, pace_due);
    return false;
}

static void charge_rate(struct dispatch *dispatch, uint64_t bytes)
{
    uint64_t rate = dispatch->via->options->rate_bytes;
    uint64_t now_ns = loop_now_ns(dispatch->via->session.loop);
    if (rate > 0)
        dispatch->next_send_ns =
            max_u64(dispatch->next_send_ns, now_ns - 10 * NS_PER_MS) + bytes * NS_PER_S / rate;
}

static void send_copy(struct dispatch *dispatch, struct manager *manager)
{
    struct share *share = take_share(dispatch, share_bytes(dispatch->via, manager));
    if (share) {
        share->manager = manager;
        build_list(dispatch, share);
    }
    if (!share || share->list.failed) {
        if (share)
            builder_done(&share->list);
        free(share);
        give_up(dispatch, &(struct errmsg){ "out of memory" });
        return;
    }
    share->io = io_extended_copy(&share->list);
    dispatch->via->commands++;
    charge_rate(dispatch, share->len);
    send_share(dispatch, share, copied);
}

/* The ready manager with the fewest commands in flight, and of those the one that has done least.
 */
static struct manager *idlest_manager(struct dispatch *dispatch)
{
    struct manager *best = NULL;
    for (size_t i = 0; i < dispatch->via->manager_count; i++) {
        struct manager *manager = &dispatch->via->managers[i];
        if (may_send(dispatch, manager) &&
            (!best || manager->in_flight < best->in_flight ||
             (manager->in_flight == best->in_flight && manager->bytes_done < best->bytes_done)))
            best = manager;
    }
    return best;
}

static void pump(struct dispatch *dispatch)
{
    struct via *via = dispatch->via;
    if (via->session.interrupted && !TAILQ_EMPTY(&dispatch->waiting))
        give_up(dispatch, &(struct errmsg){ "interrupted" });
    for (size_t i = 0; !dispatch->failed && i < via->manager_count; i++) {
        if (via->managers[i].state == MANAGER_RECOVERING && via->managers[i].in_flight == 0)
            recover(dispatch, &via->managers[i]);
    }
    for (struct manager *manager; (manager = idlest_manager(dispatch));)
        send_copy(dispatch, manager);
    dispatch->ended =
        dispatch->in_flight == 0 && (dispatch->failed || TAILQ_EMPTY(&dispatch->waiting));
}

int via_dispatch(struct via *via)
{
    struct dispatch dispatch = {
        .via = via,
        .backwards = via->overlaps &&
                     via->disks[PEER_DESTINATION].at_bytes > via->disks[PEER_SOURCE].at_bytes,
    };
    struct share *share = calloc(1, sizeof(*share));
    if (!share)
        return errmsg_set(&via->errmsg, -ENOMEM, "out of memory");
    share->len = via->len_bytes;
    TAILQ_INIT(&dispatch.waiting);
    TAILQ_INSERT_HEAD(&dispatch.waiting, share, link);
    for (size_t i = 0; i < via->manager_count; i++)
        via->managers[i].command_bytes = COMMAND_FIRST_BYTES;

    pump(&dispatch);
    loop_run_until(via->session.loop, &dispatch.ended);
    timer_stop(&dispatch.pace);
    struct share *next;
    TAILQ_FOREACH_SAFE (share, &dispatch.waiting, link, next)
        free(share);
    return via->bytes_done == via->len_bytes ? 0 : -EIO;
}
