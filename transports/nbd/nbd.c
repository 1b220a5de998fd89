/* An NBD device: its connections, and what happens to requests when one is lost.
 *
 * A request is with a connection, or it waits: for a connection, or for lost writes on its range to
 * be over. It fails once the device timeout has passed since it first had to wait.
 *
 * One handshake runs at a time, on a worker. The first opens the device. Later ones replace the
 * last connection, or add one under load if the server allows several. They go to the same address,
 * and must find the same export, or the device goes stale. */
#include "transports/nbd/nbd.h"

#include "transports/device/device_ops.h"
#include "transports/nbd/lost_writes.h"
#include "transports/nbd/nbd_request.h"
#include "transports/support/log.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define MAX_CONNECTIONS 4
/* A connection is busy from here on. qemu-nbd and nbdkit work on 16 commands of each at a time. */
#define BUSY_COMMANDS 16
#define BUSY_NEAR_BYTES (8 * MIB)
#define BUSY_FAR_BYTES (2 * MIB)
#define HANDSHAKE_MAX_MS 15000
#define TICK_MS 50
#define RECONNECT_MAX_MS 1000

struct nbd_device {
    struct device device;
    struct driver_request opening; /* its @name is in device.info */
    LIST_ENTRY(nbd_device) link;
    struct nbd_url url;
    struct nbd_export export;
    unsigned generation; /* of the environment, when it last covered the address */
    bool is_covered;

    struct nbd_connection *connections[MAX_CONNECTIONS]; /* the oldest first */
    size_t connection_count, connection_limit;
    struct nbd_command_list waiting;
    size_t request_count;
    struct timer tick;

    struct workers *workers;
    struct work work;
    struct nbd_handshake handshake;
    bool connecting;
    atomic_bool destroyed;
    uint32_t pause_ms;
    uint64_t reconnect_ns;
    bool is_lost; /* which has been logged */
};

/* An open device on its way to another user. */
struct nbd_reopening {
    struct deferred step;
    struct device *device;
    device_opened_fn *opened;
    void *context;
};

static LIST_HEAD(, nbd_device) open_devices;

static void review(struct nbd_device *nbd);

static struct nbd_request *request_of(struct nbd_command *command)
{
    return CONTAINER_OF(command, struct nbd_request, command);
}

static uint64_t now_ns(const struct nbd_device *nbd)
{
    return loop_now_ns(nbd->device.loop);
}

static void finish(struct nbd_device *nbd, struct nbd_request *request, enum io_fault fault)
{
    struct io *io = request->io;
    free(request);
    nbd->request_count--;
    io->driver_data = NULL;
    device_part_done(io, fault, 0);
}

static void run_handshake(struct work *work)
{
    nbd_handshake_run(&CONTAINER_OF(work, struct nbd_device, work)->handshake);
}

static void start_handshake(struct nbd_device *nbd, const atomic_bool *abandoned,
                            void (*done)(struct work *))
{
    nbd->handshake = (struct nbd_handshake){
        .url = &nbd->url,
        .address = nbd->opening.address,
        .timeout_ms = (uint32_t)min_u64(nbd->opening.env->timeout_ms, HANDSHAKE_MAX_MS),
        .abandoned = abandoned,
        .error = -EAGAIN,
        .errmsg = { "no thread could be started" },
    };
    nbd->connecting = true;
    nbd->work = (struct work){ .run = run_handshake, .done = done };
    work_submit(nbd->workers, &nbd->work);
}

static void wait_for_turn(struct nbd_device *nbd, struct nbd_request *request)
{
    if (request->deadline_ns == 0)
        request->deadline_ns = now_ns(nbd) + nbd->opening.env->timeout_ms * NS_PER_MS;
    TAILQ_INSERT_TAIL(&nbd->waiting, &request->command, link);
}

static bool meets_lost_writes(const struct nbd_device *nbd, const struct nbd_command *command)
{
    return nbd_command_writes(command) &&
           nbd_lost_writes_touch(nbd->export.key, command->at, command->len);
}

static bool is_busy(const struct nbd_device *nbd, const struct nbd_connection *connection)
{
    bool is_far = nbd->device.info.round_trip_us >= FAR_ROUND_TRIP_US;
    return connection->command_count >= BUSY_COMMANDS ||
           connection->payload_bytes >= (is_far ? BUSY_FAR_BYTES : BUSY_NEAR_BYTES);
}

/* A flush takes the oldest, which cannot have begun after a restart of the server. */
static struct nbd_connection *choose_connection(const struct nbd_device *nbd,
                                                const struct nbd_command *command)
{
    struct nbd_connection *best = nbd->connections[0];
    for (size_t i = 1; command->type != COMMAND_FLUSH && i < nbd->connection_count; i++)
        if (nbd->connections[i]->payload_bytes < best->payload_bytes)
            best = nbd->connections[i];
    return best;
}

static void on_reconnected(struct work *work);

static void dispatch(struct nbd_device *nbd, struct nbd_request *request)
{
    struct nbd_command *command = &request->command;
    if (nbd->connection_count == 0 || !nbd->is_covered || meets_lost_writes(nbd, command)) {
        wait_for_turn(nbd, request);
        return;
    }
    struct nbd_connection *connection = choose_connection(nbd, command);
    if (is_busy(nbd, connection) && nbd->connection_count < nbd->connection_limit &&
        !nbd->connecting && !nbd->device.stale)
        start_handshake(nbd, &nbd->destroyed, on_reconnected);
    nbd_connection_send(connection, command);
}

static enum io_fault fault_for(struct nbd_device *nbd, const struct nbd_request *request, int error)
{
    struct io *io = request->io;
    if (error == ENOTSUP && io->part.op == IO_ZERO)
        return FAULT_UNSUPPORTED;
    log_warning("%s: %s", nbd->device.info.name, strerror(error));
    /* Only these say something about the disk; the others are about the request or the server. */
    if (error != EIO && error != ENOSPC && error != EPERM) {
        io->reply =
            reply_from_result(scsi_check_condition(KEY_HARDWARE_ERROR, ASC_INTERNAL_FAILURE));
        return FAULT_STATUS;
    }
    struct scsi_result result = driver_sense_for(-error, io->part.op);
    /* The server does not say which block it was. */
    result.has_information = result.key == KEY_MEDIUM_ERROR && io->part.blocks == 1;
    result.information = io->part.lba;
    io->reply = reply_from_result(result);
    return FAULT_STATUS;
}

static void on_answered(struct nbd_connection *connection, struct nbd_command *command, int error)
{
    struct nbd_device *nbd = connection->owner;
    struct nbd_request *request = request_of(command);
    if (error == ESHUTDOWN) {
        nbd_connection_break(connection, "the server is shutting down");
        request->was_lost = true;
        wait_for_turn(nbd, request);
        return;
    }
    nbd->pause_ms = 0;
    if (error != 0)
        finish(nbd, request, fault_for(nbd, request, error));
    else if (nbd_request_advance(request))
        dispatch(nbd, request);
    else
        finish(nbd, request, FAULT_NONE);
}

static void pause_reconnecting(struct nbd_device *nbd)
{
    nbd->reconnect_ns = now_ns(nbd) + nbd->pause_ms * NS_PER_MS;
    nbd->pause_ms = (uint32_t)min_u64(2 * nbd->pause_ms + TICK_MS, RECONNECT_MAX_MS);
}

static void on_broken(struct nbd_connection *connection, const char *reason)
{
    struct nbd_device *nbd = connection->owner;
    struct nbd_command_list unanswered = TAILQ_HEAD_INITIALIZER(unanswered);
    size_t kept = 0;
    for (size_t i = 0; i < nbd->connection_count; i++)
        if (nbd->connections[i] != connection)
            nbd->connections[kept++] = nbd->connections[i];
    nbd->connection_count = kept;
    nbd_connection_close(connection, &unanswered);
    nbd->device.interruptions++;
    if (!nbd->is_lost)
        log_warning("%s: connection lost: %s", nbd->device.info.name, reason);
    nbd->is_lost = true;
    pause_reconnecting(nbd);
    for (struct nbd_command *command; (command = TAILQ_FIRST(&unanswered));) {
        TAILQ_REMOVE(&unanswered, command, link);
        request_of(command)->was_lost |= command->cookie >= 0;
        wait_for_turn(nbd, request_of(command));
    }
    review(nbd);
}

static bool adopt_connection(struct nbd_device *nbd, struct loop *loop)
{
    static const struct nbd_connection_events events = { on_answered, on_broken };
    struct nbd_connection *connection = nbd_connection_new(loop, &nbd->handshake, &events, nbd);
    if (connection)
        nbd->connections[nbd->connection_count++] = connection;
    return connection != NULL;
}

static const char *what_changed(const struct nbd_export *before, const struct nbd_export *now)
{
    if (now->size_bytes != before->size_bytes)
        return "size";
    if (now->description_hash != before->description_hash || strcmp(now->key, before->key) != 0)
        return "description or path";
    if (now->min_bytes > before->min_bytes || now->max_bytes < before->max_bytes ||
        now->read_only != before->read_only || now->can_flush != before->can_flush ||
        now->can_fua < before->can_fua || now->can_trim < before->can_trim ||
        now->can_zero < before->can_zero || now->can_map < before->can_map ||
        now->can_multi_conn < before->can_multi_conn)
        return "set of features";
    return NULL;
}

static void release(struct nbd_device *nbd)
{
    nbd_close(nbd->handshake.handle);
    workers_free(nbd->workers);
    free(nbd);
}

static void on_reconnected(struct work *work)
{
    struct nbd_device *nbd = CONTAINER_OF(work, struct nbd_device, work);
    struct nbd_handshake *handshake = &nbd->handshake;
    const char *name = nbd->device.info.name;
    nbd->connecting = false;
    if (atomic_load(&nbd->destroyed)) {
        release(nbd);
        return;
    }
    const char *change = handshake->handle ? what_changed(&nbd->export, &handshake->export) : NULL;
    if (change) {
        log_warning("%s: the export has another %s now", name, change);
        nbd->device.stale = true;
        nbd_close(handshake->handle);
        handshake->handle = NULL;
    } else if (handshake->handle && adopt_connection(nbd, nbd->device.loop)) {
        if (nbd->is_lost)
            log_warning("%s: connected again, to an export of the same name and size", name);
        nbd->is_lost = nbd->device.unreachable = false;
    } else if (nbd->connection_count > 0) {
        nbd->connection_limit = nbd->connection_count;
    } else {
        log_debug("%s: %s", name, handshake->errmsg.text);
        pause_reconnecting(nbd);
        /* Once a request has waited in vain, later ones get one attempt. */
        struct nbd_command *command;
        TAILQ_FOREACH (command, &nbd->waiting, link)
            if (nbd->device.unreachable)
                request_of(command)->deadline_ns = now_ns(nbd);
    }
    review(nbd);
}

static void check_coverage(struct nbd_device *nbd)
{
    nbd->generation = nbd->opening.env->generation;
    nbd->is_covered = driver_may_connect(&nbd->opening);
    for (size_t i = 0; !nbd->is_covered && i < nbd->connection_count; i++)
        nbd_connection_break(nbd->connections[i], "the configuration no longer covers it");
}

/* Ends a request that waits, if it is time to. */
static bool gives_up(struct nbd_device *nbd, struct nbd_request *request)
{
    const struct io *io = request->io;
    bool may_land = request->was_lost && meets_lost_writes(nbd, &request->command);
    bool is_late = now_ns(nbd) >= request->deadline_ns;
    if (may_land ? !is_late : !is_late && !io->cancelled && !nbd->device.stale)
        return false;
    if (!may_land && (io->cancelled || nbd->device.stale))
        finish(nbd, request, io->cancelled ? FAULT_CANCELLED : FAULT_STALE);
    else if (request->was_lost &&
             (nbd_command_writes(&request->command) || io->part.op == IO_WRITE))
        finish(nbd, request, FAULT_UNANSWERED);
    else
        finish(nbd, request, FAULT_UNREACHABLE);
    return true;
}

static void on_tick(struct timer *timer)
{
    struct nbd_device *nbd = CONTAINER_OF(timer, struct nbd_device, tick);
    for (size_t i = 0; i < nbd->connection_count; i++)
        nbd_connection_check(nbd->connections[i], nbd->opening.env->timeout_ms);
    review(nbd);
}

/* Does whatever is due. An idle device that has lost its server goes on looking for it. */
static void review(struct nbd_device *nbd)
{
    bool has_lost_writes = nbd_lost_writes_review(nbd->export.key, now_ns(nbd));
    bool is_reconnecting = nbd->connection_count == 0 && !nbd->device.stale;
    if (is_reconnecting || nbd->generation != nbd->opening.env->generation)
        check_coverage(nbd);
    if (is_reconnecting && nbd->is_covered && !nbd->connecting && now_ns(nbd) >= nbd->reconnect_ns)
        start_handshake(nbd, &nbd->destroyed, on_reconnected);

    struct nbd_command_list due = TAILQ_HEAD_INITIALIZER(due);
    TAILQ_CONCAT(&due, &nbd->waiting, link);
    for (struct nbd_command *command; (command = TAILQ_FIRST(&due));) {
        TAILQ_REMOVE(&due, command, link);
        if (!gives_up(nbd, request_of(command)))
            dispatch(nbd, request_of(command));
    }
    bool is_idle = nbd->request_count == 0;
    if (!is_idle || is_reconnecting || has_lost_writes)
        timer_start(nbd->device.loop, &nbd->tick, is_idle ? RECONNECT_MAX_MS : TICK_MS, on_tick);
}

static void nbd_start(struct device *device, struct io *io)
{
    struct nbd_device *nbd = CONTAINER_OF(device, struct nbd_device, device);
    io->driver_data = NULL;
    if (io->part.op == IO_COMMAND) {
        driver_answer_command(io);
        return;
    }
    struct nbd_request *request = malloc(sizeof(*request));
    if (!request) {
        device_part_done(io, FAULT_NO_MEMORY, 0);
        return;
    }
    *request = (struct nbd_request){ .io = io, .export = &nbd->export };
    io->driver_data = request;
    nbd->request_count++;
    if (!nbd_request_begin(request)) {
        finish(nbd, request, FAULT_NONE);
        return;
    }
    if (nbd->generation != nbd->opening.env->generation)
        check_coverage(nbd);
    dispatch(nbd, request);
    if (!timer_armed(&nbd->tick) || !TAILQ_EMPTY(&nbd->waiting))
        review(nbd);
}

static void nbd_destroy(struct device *device)
{
    struct nbd_device *nbd = CONTAINER_OF(device, struct nbd_device, device);
    LIST_REMOVE(nbd, link);
    timer_stop(&nbd->tick);
    for (size_t i = 0; i < nbd->connection_count; i++)
        nbd_connection_close(nbd->connections[i], &nbd->waiting);
    atomic_store(&nbd->destroyed, true);
    if (!nbd->connecting)
        release(nbd);
}

/* NBD cannot cancel a command. A request that waits notices at the next tick. */
static const struct device_ops nbd_ops = { .start = nbd_start, .destroy = nbd_destroy };

static int bring_up(struct nbd_device *nbd, struct loop *loop, struct errmsg *errmsg)
{
    struct device_info *info = &nbd->device.info;
    *errmsg = nbd->handshake.errmsg;
    if (!nbd->handshake.handle)
        return nbd->handshake.error;
    nbd->export = nbd->handshake.export;
    nbd->connection_limit = nbd->export.can_multi_conn ? MAX_CONNECTIONS : 1;
    nbd->is_covered = true;
    text_copy(info->array, sizeof(info->array), nbd->opening.array);
    info->round_trip_us = nbd->handshake.round_trip_us;
    int error = nbd_describe_device(&nbd->export, &nbd->opening.options, info, errmsg);
    if (error < 0)
        return error;
    if (!adopt_connection(nbd, loop) || device_init(&nbd->device, loop, &nbd_ops) < 0)
        return errmsg_set(errmsg, -ENOMEM, "out of memory or file descriptors");
    return 0;
}

static void on_opened(struct work *work)
{
    struct nbd_device *nbd = CONTAINER_OF(work, struct nbd_device, work);
    struct driver_request opening = nbd->opening;
    struct errmsg errmsg;
    nbd->connecting = false;
    int error = bring_up(nbd, opening.loop, &errmsg);
    if (error < 0)
        nbd_destroy(&nbd->device);
    opening.opened(opening.context, error < 0 ? NULL : &nbd->device, error, &errmsg);
}

/* A server may allow only one client, as qemu-nbd does by default. */
static struct nbd_device *find_connected(const struct driver_request *request)
{
    struct nbd_device *nbd;
    LIST_FOREACH (nbd, &open_devices, link)
        if (nbd->connection_count > 0 && !nbd->device.stale && nbd->opening.env == request->env &&
            strcmp(nbd->opening.name, request->name) == 0 &&
            strcmp(nbd->opening.array, request->array) == 0 &&
            netaddr_equal(&nbd->opening.address, &request->address) &&
            nbd_block_len(&nbd->export, &request->options) == nbd->device.info.block_len)
            return nbd;
    return NULL;
}

static void hand_over(struct deferred *step)
{
    struct nbd_reopening *reopening = CONTAINER_OF(step, struct nbd_reopening, step);
    reopening->opened(reopening->context, reopening->device, 0, &(struct errmsg){ "" });
    free(reopening);
}

static int open_again(struct nbd_device *nbd, const struct driver_request *request)
{
    struct nbd_reopening *reopening = malloc(sizeof(*reopening));
    if (!reopening)
        return -ENOMEM;
    *reopening = (struct nbd_reopening){ .device = device_ref(&nbd->device),
                                         .opened = request->opened,
                                         .context = request->context };
    loop_defer(request->loop, &reopening->step, hand_over);
    return 0;
}

int nbd_driver_open(const struct driver_request *request)
{
    struct nbd_device *nbd = find_connected(request);
    if (nbd)
        return open_again(nbd, request);
    nbd = calloc(1, sizeof(*nbd));
    if (!nbd || nbd_url_parse(request->name, &nbd->url, NULL) < 0 ||
        !(nbd->workers = workers_new(request->loop, "nbd", 1))) {
        free(nbd);
        return -ENOMEM;
    }
    text_copy(nbd->device.info.name, sizeof(nbd->device.info.name), request->name);
    nbd->opening = *request;
    nbd->opening.name = nbd->device.info.name;
    nbd->generation = request->env->generation;
    TAILQ_INIT(&nbd->waiting);
    LIST_INSERT_HEAD(&open_devices, nbd, link);
    start_handshake(nbd, request->abandoned, on_opened);
    return 0;
}
