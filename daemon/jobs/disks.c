/* One step at a time: open each source, open the destination, check, create or extend a file and
 * open it afresh, ask for reservations, and rule out twins. Any step may end it with an error. */
#include "daemon/jobs/disks.h"

#include "daemon/jobs/checks.h"
#include "daemon/jobs/twins.h"
#include "transports/file/file.h"
#include "transports/support/workers.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define FILE_BLOCK_LEN 512
#define PR_READ_RESERVATION 0x01

struct opening {
    struct disks disks;
    disks_ready_fn *ready;
    void *context;
    size_t index; /* the disk in hand */
    bool aborted, grown;
    int error;
    struct errmsg errmsg;

    struct deferred step;
    struct lookup *lookup;
    struct workers *workers;
    struct work inspection;
    char path[LOCATOR_PATH_SIZE];
    struct io io;
    uint8_t reservation[24];
    struct open_disk each[];
};

static void open_disk(struct opening *opening);
static void test_twins(struct opening *opening);

bool fault_is_outage(enum io_fault fault, const struct reply *reply)
{
    if (fault != FAULT_STATUS)
        return fault == FAULT_UNREACHABLE || fault == FAULT_UNANSWERED || fault == FAULT_STALE;
    struct scsi_result scsi_result = reply_decode(reply);
    return scsi_result.status == STATUS_BUSY || scsi_result.status == STATUS_TASK_SET_FULL ||
           scsi_result.status == STATUS_TASK_ABORTED || scsi_result.key == KEY_NOT_READY ||
           scsi_result.key == KEY_UNIT_ATTENTION || scsi_result.code == ASC_LUN_NOT_SUPPORTED;
}

static void report(struct deferred *step)
{
    struct opening *opening = CONTAINER_OF(step, struct opening, step);
    struct errmsg errmsg = opening->errmsg;
    opening->ready(opening->context, opening->error, &errmsg);
}

static void finish(struct opening *opening, int error)
{
    opening->error = error;
    loop_defer(opening->disks.env->loop, &opening->step, report);
}

/* Ends the opening if a step failed or it was aborted meanwhile. */
static bool ends(struct opening *opening, int error)
{
    if (opening->aborted)
        error = -ECANCELED;
    if (error == -ENOMEM)
        errmsg_set(&opening->errmsg, error, "out of memory");
    if (error < 0)
        finish(opening, error);
    return error < 0;
}

static bool at_destination(const struct opening *opening)
{
    return opening->index == opening->disks.spec->source_count;
}

static void close_disk(struct open_disk *disk)
{
    device_unref(disk->device);
    if (disk->local.lock_fd >= 0)
        close(disk->local.lock_fd);
    *disk = (struct open_disk){ .local.lock_fd = -1 };
}

/* The site is asked once more, and in the same breath the job claims its disks, so that of two
 * jobs that start together only one gets a destination. */
static void accept_disks(struct opening *opening)
{
    struct disks *disks = &opening->disks;
    struct job_spec *spec = disks->spec;
    if (ends(opening, check_destination(disks, &opening->errmsg)))
        return;
    for (size_t i = 0; i <= spec->source_count; i++)
        spec->disks[i].identity = disks->each[i].identity;
    spec->len_bytes = disks->len_bytes;
    spec->identified = true;
    if (disks->env->accepted)
        disks->env->accepted(disks->env->context);
    finish(opening, 0);
}

static void twins_known(void *context, int error, const struct errmsg *errmsg)
{
    struct opening *opening = context;
    const struct job_spec *spec = opening->disks.spec;
    opening->errmsg = *errmsg;
    if (error == -EEXIST)
        errmsg_set(&opening->errmsg, error,
                   "the destination %s is the same disk as the source %s under another name, and "
                   "the ranges overlap",
                   job_spec_destination(spec)->name, spec->disks[opening->index].name);
    if (ends(opening, error))
        return;
    opening->index++;
    test_twins(opening);
}

static void test_twins(struct opening *opening)
{
    const struct disks *disks = &opening->disks;
    const struct job_spec *spec = disks->spec;
    while (!at_destination(opening) && !may_be_twins(disks, opening->index))
        opening->index++;
    if (spec->identified || at_destination(opening)) {
        accept_disks(opening);
        return;
    }
    /* The end of the destination's range that lies outside the source's, if there is one. */
    struct device *destination = disks_destination(disks)->device;
    uint64_t at = job_spec_destination(spec)->at_bytes;
    if (at > spec->disks[opening->index].at_bytes)
        at += disks->len_bytes - min_u64(disks->len_bytes, destination->info.block_len);
    if (twins_test(disks->each[opening->index].device, destination,
                   at / destination->info.block_len, twins_known, opening) < 0)
        ends(opening, -ENOMEM);
}

static int judge_reservation(struct opening *opening, const struct io *io)
{
    const char *name = job_spec_destination(opening->disks.spec)->name;
    struct errmsg *errmsg = &opening->errmsg;
    if (io->fault == FAULT_NONE && io->done_bytes >= 16 && get_be32(opening->reservation + 4) > 0)
        return errmsg_set(errmsg, -EBUSY, "the destination %s is reserved, under the key 0x%llx",
                          name, (unsigned long long)get_be64(opening->reservation + 8));
    if (io->fault == FAULT_STATUS && io->reply.status == STATUS_RESERVATION_CONFLICT)
        return errmsg_set(errmsg, -EBUSY, "the destination %s is reserved", name);
    if (io->fault == FAULT_NONE || io->fault == FAULT_UNSUPPORTED ||
        (io->fault == FAULT_STATUS && reply_decode(&io->reply).key == KEY_ILLEGAL_REQUEST))
        return 0;
    *errmsg = io_describe(disks_destination(&opening->disks)->device, io);
    return fault_is_outage(io->fault, &io->reply) ? -EAGAIN : -EIO;
}

static void reservation_read(struct io *io)
{
    struct opening *opening = CONTAINER_OF(io, struct opening, io);
    if (ends(opening, judge_reservation(opening, io)))
        return;
    opening->index = 0;
    test_twins(opening);
}

static void read_reservation(struct opening *opening)
{
    opening->io = (struct io){
        .op = IO_COMMAND,
        .data = opening->reservation,
        .command = { .cdb = { OP_PR_IN, PR_READ_RESERVATION, [8] = sizeof(opening->reservation) },
                     .cdb_len = 10,
                     .len_bytes = sizeof(opening->reservation) },
        .done = reservation_read,
    };
    device_submit(disks_destination(&opening->disks)->device, &opening->io);
}

/* A file is addressed by the byte if its size or the range asks for that. */
static uint32_t file_block_len(const struct opening *opening, uint64_t size_bytes)
{
    const struct job_spec *spec = opening->disks.spec;
    uint64_t len_bytes = at_destination(opening) ? opening->disks.len_bytes : 0;
    uint64_t numbers = size_bytes | spec->disks[opening->index].at_bytes | len_bytes;
    return numbers % FILE_BLOCK_LEN == 0 ? FILE_BLOCK_LEN : 1;
}

static void file_grown(void *context, struct device *device, const struct errmsg *errmsg)
{
    struct opening *opening = context;
    if (!device)
        opening->errmsg = *errmsg;
    int error = device ? 0 : -EIO;
    device_unref(device);
    if (ends(opening, error))
        return;
    close_disk(disks_destination(&opening->disks));
    open_disk(opening);
}

static int grow_file(struct opening *opening)
{
    const struct disks *disks = &opening->disks;
    if (opening->grown)
        return errmsg_set(&opening->errmsg, -EIO, "cannot extend %s", opening->path);
    opening->grown = true;
    struct file_spec spec = {
        .path = opening->path,
        .size_bytes = job_spec_destination(disks->spec)->at_bytes + disks->len_bytes,
    };
    spec.block_len = file_block_len(opening, disks_destination(disks)->local.size_bytes);
    return file_open(disks->env->loop, &spec, file_grown, opening);
}

static void disk_opened(struct opening *opening)
{
    struct disks *disks = &opening->disks;
    struct open_disk *disk = &disks->each[opening->index];
    if (disk->device)
        disk->identity = disk_identity_of(disk->device, disk->local.mark);
    if (!at_destination(opening)) {
        opening->index++;
        if (!at_destination(opening) || !ends(opening, check_sources(disks, &opening->errmsg)))
            open_disk(opening);
    } else if (!ends(opening, check_destination(disks, &opening->errmsg))) {
        if (disks->must_grow)
            ends(opening, grow_file(opening));
        else
            read_reservation(opening);
    }
}

static void file_opened(void *context, struct device *device, const struct errmsg *errmsg)
{
    struct opening *opening = context;
    opening->each[opening->index].device = device;
    if (!device)
        opening->errmsg = *errmsg;
    if (!ends(opening, device ? 0 : -EIO))
        disk_opened(opening);
}

static void inspect(struct work *work)
{
    struct opening *opening = CONTAINER_OF(work, struct opening, inspection);
    struct open_disk *disk = &opening->each[opening->index];
    opening->error =
        local_disk_inspect(opening->path, at_destination(opening), &disk->local, &opening->errmsg);
}

static int check_sighting(struct opening *opening)
{
    const struct job_spec *spec = opening->disks.spec;
    const char *clients = spec->disks[opening->index].sighting;
    const struct open_disk *disk = &opening->each[opening->index];
    if (spec->identified || opening->grown || !disk->by_path || !clients[0] ||
        strcmp(clients, disk->local.sighting) == 0)
        return 0;
    return errmsg_set(&opening->errmsg, -ENOENT,
                      "the daemon does not see what you see at %s, as it runs in a sandbox; use a "
                      "place that it is allowed, or --standalone",
                      opening->path);
}

static void inspected(struct work *work)
{
    struct opening *opening = CONTAINER_OF(work, struct opening, inspection);
    const struct open_disk *disk = &opening->each[opening->index];
    const struct local_disk *local = &disk->local;
    if (ends(opening, work->skipped ? -ENOMEM : opening->error) ||
        ends(opening, check_sighting(opening)))
        return;
    bool blank = !local->exists || (local->regular && local->size_bytes == 0);
    if (!disk->by_path || (at_destination(opening) && blank)) {
        disk_opened(opening);
        return;
    }
    struct file_spec spec = {
        .path = opening->path,
        .block_len = local->regular ? file_block_len(opening, local->size_bytes) : 0,
        .read_only = !at_destination(opening),
        .exclusive = at_destination(opening),
    };
    ends(opening, file_open(opening->disks.env->loop, &spec, file_opened, opening));
}

static int inspect_path(struct opening *opening, const char *path)
{
    if (!opening->workers)
        opening->workers = workers_new(opening->disks.env->loop, "inspect", 1);
    if (!opening->workers)
        return -ENOMEM;
    text_copy(opening->path, sizeof(opening->path), path);
    opening->inspection = (struct work){ .run = inspect, .done = inspected };
    work_submit(opening->workers, &opening->inspection);
    return 0;
}

/* Goes on with the disk behind one of the site's own LUNs, if @locator names one. */
static int take_unit(struct opening *opening, const struct locator *locator)
{
    const struct job_env *env = opening->disks.env;
    struct open_disk *disk = &opening->each[opening->index];
    struct device *device;
    const char *path;
    if (!env->find_unit)
        return errmsg_set(&opening->errmsg, -ENOENT, "only the daemon knows what %s is",
                          opening->disks.spec->disks[opening->index].name);
    int error = env->find_unit(env->context, locator, &device, &path, &opening->errmsg);
    if (error < 0)
        return error;
    device_unref(disk->device);
    disk->device = device_ref(device);
    if (path)
        return inspect_path(opening, path);
    disk_opened(opening);
    return 0;
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct opening *opening = context;
    struct device *device = result->device;
    opening->lookup = NULL;
    opening->each[opening->index].device = device;
    opening->errmsg = result->errmsg;
    if (ends(opening, device ? 0 : -EAGAIN) || !device)
        return;

    /* An address may lead back to our own target. */
    int error = -ENOENT;
    for (size_t i = 0; error == -ENOENT && i < device->info.identity.designator_count; i++) {
        struct locator own = { .kind = LOCATE_DESIGNATOR,
                               .designator = device->info.identity.designators[i] };
        error = take_unit(opening, &own);
        if (error == 0)
            return;
    }
    if (error == -ENOENT)
        disk_opened(opening);
    else
        ends(opening, error);
}

static int start_opening(struct opening *opening, const struct locator *locator)
{
    const struct job_env *env = opening->disks.env;
    struct open_disk *disk = &opening->each[opening->index];
    disk->by_path = locator->kind == LOCATE_PATH;
    disk->by_lun = locator->kind == LOCATE_LUN;
    disk->lun = locator->lun;
    if (disk->by_path)
        return inspect_path(opening, locator->path);
    if (disk->by_lun || locator->kind == LOCATE_DESIGNATOR) {
        int error = take_unit(opening, locator);
        if (error != -ENOENT || locator->kind == LOCATE_LUN)
            return error;
    }
    struct lookup_request request = { .locator = locator, .done = looked_up, .context = opening };
    opening->lookup = resolver_lookup(env->resolver(env->context, opening->index), &request);
    return opening->lookup ? 0 : -ENOMEM;
}

static void open_step(struct deferred *step)
{
    struct opening *opening = CONTAINER_OF(step, struct opening, step);
    const char *name = opening->disks.spec->disks[opening->index].name;
    struct locator locator;
    if (ends(opening, locator_parse(name, &locator, &opening->errmsg)))
        return;
    int error = start_opening(opening, &locator);
    if (error < 0)
        ends(opening, error);
}

static void open_disk(struct opening *opening)
{
    loop_defer(opening->disks.env->loop, &opening->step, open_step);
}

struct disks *disks_open(const struct job_env *env, struct job_spec *spec, disks_ready_fn *ready,
                         void *context)
{
    size_t count = spec->source_count + 1;
    struct opening *opening = calloc(1, sizeof(*opening) + count * sizeof(opening->each[0]));
    if (!opening)
        return NULL;
    for (size_t i = 0; i < count; i++)
        opening->each[i].local.lock_fd = -1;
    opening->disks = (struct disks){ .env = env, .spec = spec, .each = opening->each };
    opening->ready = ready;
    opening->context = context;
    open_disk(opening);
    return &opening->disks;
}

void disks_abort(struct disks *disks)
{
    struct opening *opening = CONTAINER_OF(disks, struct opening, disks);
    opening->aborted = true;
    device_cancel(&opening->io);
    if (opening->lookup) {
        lookup_abandon(opening->lookup);
        opening->lookup = NULL;
        finish(opening, -ECANCELED);
    }
}

void disks_close(struct disks *disks)
{
    if (!disks)
        return;
    struct opening *opening = CONTAINER_OF(disks, struct opening, disks);
    for (size_t i = 0; i <= disks->spec->source_count; i++)
        close_disk(&disks->each[i]);
    if (opening->workers)
        workers_free(opening->workers);
    free(opening);
}
