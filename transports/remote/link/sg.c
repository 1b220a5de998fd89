/* Commands through the kernel's sg driver, each on a thread of this device's own. The kernel keeps
 * the deadline and aborts what is overdue, so a call that has returned can have no further effect.
 *
 * A command is submitted with write() and collected with read(). The SG_IO ioctl does both at once,
 * and the kernel restarts it from the top after SIGSTOP, which runs the command a second time. */
#include "transports/remote/link/link.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <scsi/sg.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* The driver takes 16 commands at once on one descriptor. */
#define SG_THREADS 12
/* It stages data in kernel memory, which is hard to come by in larger pieces. */
#define MAX_TRANSFER_BYTES MIB
#define FALLBACK_TRANSFER_BYTES (64 * KIB)

/* The kernel's host and driver bytes. */
enum {
    HOST_OK = 0x00,
    HOST_TARGET_FAILURE = 0x10, /* this to HOST_MEDIUM_ERROR merely restate the status */
    HOST_MEDIUM_ERROR = 0x13,
    DRIVER_CODE_MASK = 0x07,
};

struct sg {
    struct channel channel;
    struct workers *workers;
    struct work work; /* opens, and later closes */
    struct timer open_deadline;
    char path[sizeof(((struct route *)NULL)->sg_path)];
    int fd, error;
    int max_transfer_bytes;
    uint32_t next_pack_id;
    unsigned busy; /* calls that have not come back */
    atomic_bool broken;
};

struct sg_call {
    struct work work;
    struct sg *sg;
    struct link_command *command;
    sg_io_hdr_t header;
    bool skipped, submitted;
    int error;
};

static struct sg *sg_of(struct channel *channel)
{
    return CONTAINER_OF(channel, struct sg, channel);
}

static void close_run(struct work *work)
{
    struct sg *sg = CONTAINER_OF(work, struct sg, work);
    if (sg->fd >= 0)
        close(sg->fd);
}

static void close_done(struct work *work)
{
    struct sg *sg = CONTAINER_OF(work, struct sg, work);
    workers_free(sg->workers);
    free(sg);
}

static void release_if_unused(struct sg *sg)
{
    if (sg->channel.link || sg->busy > 0)
        return;
    sg->work = (struct work){ .run = close_run, .done = close_done };
    work_submit(sg->workers, &sg->work);
}

static void sg_close(struct channel *channel)
{
    struct sg *sg = sg_of(channel);
    channel->link = NULL;
    atomic_store(&sg->broken, true);
    timer_stop(&sg->open_deadline);
    release_if_unused(sg);
}

static void sg_abort(struct channel *channel, const char *why)
{
    struct link *link = channel->link;
    if (!link)
        return;
    link_set_failure(link, REMOTE_NO_CONNECTION, "%s", why);
    sg_close(channel);
    link_lost(link);
}

static void call_run(struct work *work)
{
    struct sg_call *call = CONTAINER_OF(work, struct sg_call, work);
    int fd = call->sg->fd;
    call->skipped = atomic_load(&call->sg->broken);
    if (call->skipped) {
        call->error = ENOTCONN;
        return;
    }
    call->submitted = write(fd, &call->header, sizeof(call->header)) >= 0;
    if (!call->submitted || TEMP_FAILURE_RETRY(read(fd, &call->header, sizeof(call->header))) < 0)
        call->error = errno;
}

static bool was_answered(const sg_io_hdr_t *header)
{
    if (header->host_status >= HOST_TARGET_FAILURE && header->host_status <= HOST_MEDIUM_ERROR)
        return header->status != STATUS_GOOD;
    return header->host_status == HOST_OK && (header->driver_status & DRIVER_CODE_MASK) == 0;
}

static void take_answer(struct link_command *command, const sg_io_hdr_t *header)
{
    command->answered = true;
    command->overrun = header->resid < 0;
    command->moved_bytes = command->len_bytes;
    if (header->resid > 0)
        command->moved_bytes -= (uint32_t)min_u64((uint64_t)header->resid, command->len_bytes);
    command->reply.status = header->status == STATUS_CONDITION_MET ? STATUS_GOOD : header->status;
    command->reply.sense_len = (uint8_t)min_u64(header->sb_len_wr, SENSE_MAX);
}

/* The kernel sent nothing, and the path is as good as before. */
static void take_refusal(struct link_command *command, int error)
{
    command->answered = true;
    command->reply = reply_from_result(error == ENOMEM || error == EDOM
                                           ? scsi_status_only(STATUS_BUSY)
                                           : scsi_illegal_request(ASC_INVALID_FIELD_IN_CDB));
}

static void call_done(struct work *work)
{
    struct sg_call *call = CONTAINER_OF(work, struct sg_call, work);
    struct sg *sg = call->sg;
    struct link_command *command = call->command;
    int error = work->skipped ? ENOMEM : call->error;

    if (error == 0 && was_answered(&call->header)) {
        take_answer(command, &call->header);
    } else if (!call->submitted &&
               (error == ENOMEM || error == EDOM || error == EINVAL || error == EPERM)) {
        take_refusal(command, error);
    } else {
        struct errmsg why;
        if (error)
            errmsg_set(&why, 0, "%s", strerror(error));
        else
            errmsg_set(&why, 0, "the adapter failed a command with status %02Xh",
                       call->header.host_status);
        command->unsent = call->skipped;
        command->waited_ms = call->header.duration;
        sg_abort(&sg->channel, why.text);
    }
    free(call);
    command->done(command);
    sg->busy--;
    release_if_unused(sg);
}

static int sg_send(struct channel *channel, struct link_command *command)
{
    struct sg *sg = sg_of(channel);
    struct sg_call *call = malloc(sizeof(*call));
    if (!call)
        return -ENOMEM;
    int direction = command->sends_data ? SG_DXFER_TO_DEV : SG_DXFER_FROM_DEV;
    *call = (struct sg_call){
        .work = { .run = call_run, .done = call_done },
        .sg = sg,
        .command = command,
        .header = {
            .interface_id = 'S',
            .pack_id = (int)(sg->next_pack_id++ & INT32_MAX),
            .dxfer_direction = command->len_bytes > 0 ? direction : SG_DXFER_NONE,
            .dxferp = command->data,
            .dxfer_len = command->len_bytes,
            .cmdp = command->cdb,
            .cmd_len = command->cdb_len,
            .sbp = command->reply.sense,
            .mx_sb_len = SENSE_MAX,
            .timeout = command->timeout_ms ? command->timeout_ms
                                            : channel->link->settings->device_timeout_ms,
        },
    };
    sg->busy++;
    work_submit(sg->workers, &call->work);
    return 0;
}

static void open_run(struct work *work)
{
    struct sg *sg = CONTAINER_OF(work, struct sg, work);
    int on = 1;
    sg->fd = open(sg->path, O_RDWR | O_NONBLOCK | O_CLOEXEC | O_NOCTTY);
    /* This has each read() wait for its own command. Only the sg driver knows it, so it also keeps
     * us from writing a header onto a disk or a tape. */
    if (sg->fd < 0 || ioctl(sg->fd, SG_SET_FORCE_PACK_ID, &on) < 0 ||
        fcntl(sg->fd, F_SETFL, 0) < 0) {
        sg->error = errno;
        return;
    }
    sg->error = 0;
    if (ioctl(sg->fd, BLKSECTGET, &sg->max_transfer_bytes) < 0 || sg->max_transfer_bytes <= 0)
        sg->max_transfer_bytes = FALLBACK_TRANSFER_BYTES;
}

static void open_done(struct work *work)
{
    struct sg *sg = CONTAINER_OF(work, struct sg, work);
    struct link *link = sg->channel.link;
    timer_stop(&sg->open_deadline);
    if (sg->error) {
        sg_abort(&sg->channel,
                 sg->error == ENOTTY ? "not a SCSI generic device" : strerror(sg->error));
    } else if (link) {
        link->max_transfer_bytes =
            (uint32_t)min_u64((uint64_t)sg->max_transfer_bytes, MAX_TRANSFER_BYTES);
        link->up(link);
    }
    sg->busy--;
    release_if_unused(sg);
}

static void on_open_overdue(struct timer *timer)
{
    sg_abort(&CONTAINER_OF(timer, struct sg, open_deadline)->channel, "opening it timed out");
}

static bool sg_open(struct link *link)
{
    struct sg *sg = calloc(1, sizeof(*sg));
    if (sg)
        sg->workers = workers_new(link->loop, "sg", SG_THREADS);
    if (!sg || !sg->workers) {
        free(sg);
        return link_set_failure(link, REMOTE_NO_MEMORY, "out of memory");
    }
    sg->channel.link = link;
    link->channel = &sg->channel;
    text_copy(sg->path, sizeof(sg->path), link->route->sg_path);
    sg->fd = -1;
    sg->error = EAGAIN;
    sg->busy = 1;
    sg->work = (struct work){ .run = open_run, .done = open_done };
    work_submit(sg->workers, &sg->work);
    timer_start(link->loop, &sg->open_deadline, link_connect_timeout_ms(link->settings),
                on_open_overdue);
    return true;
}

const struct link_ops sg_link_ops = {
    .open = sg_open,
    .send = sg_send,
    .abort = sg_abort,
    .close = sg_close,
};
