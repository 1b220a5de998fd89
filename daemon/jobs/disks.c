/* One step at a time: open each source, open the destination, check, create or extend a file and
 * open it afresh, ask for reservations, and read the disks whose identity is unknown until they
 * differ. A file is also read before it grows, as its size is what may give it away. Any step may
 * end it with an error. */
#include "daemon/jobs/disks.h"

#include "daemon/jobs/checks.h"
#include "daemon/jobs/job_kind.h"
#include "daemon/jobs/jobs.h"
#include "transports/device/origin.h"
#include "transports/device/tell_apart.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define PR_READ_RESERVATION 0x01

struct opening {
    struct disks disks;
    struct run *run;
    disks_ready_fn *ready;
    void *context;
    size_t index; /* the disk in hand */
    size_t pair;  /* the next two sources to compare, as one number */
    bool aborted, growing, may_overlap;
    int error;
    struct errmsg errmsg;

    struct deferred step;
    struct lookup *lookup;
    struct tell_apart search; /* it has a reference to each of its devices */
    struct io io;
    uint8_t reservation[RESERVATION_DATA_LEN];
    struct open_disk each[];
};

static void open_disk(struct opening *opening);
static void check_all(struct opening *opening);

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

static bool writes_disk_in_hand(const struct opening *opening)
{
    return at_destination(opening) && !opening->disks.spec->kind->only_reads;
}

static void tell_apart(struct opening *opening, struct tell_apart search)
{
    for (size_t i = 0; i < 2; i++) {
        device_ref(search.devices[i]);
        device_unref(opening->search.devices[i]);
    }
    opening->search = search;
    tell_apart_start(&opening->search);
}

/* A bad block leaves the answer unknown, and is for the copy to report. */
static int search_error(struct opening *opening)
{
    const struct tell_apart *search = &opening->search;
    if (!search->failed || !fault_is_outage(search->io.fault, &search->io.reply))
        return 0;
    opening->errmsg = io_describe(search->failed, &search->io);
    return -EAGAIN;
}

static void doubt_searched(struct tell_apart *search)
{
    struct opening *opening = CONTAINER_OF(search, struct opening, search);
    /* A device differs from one that it is built on, and the doubt remains. */
    bool settled = search->differ &&
                   device_compare(search->devices[0], search->devices[1]).answer != DISKS_UNKNOWN;
    if (!ends(opening, search_error(opening)) && !ends(opening, settled ? 0 : -EBUSY))
        check_all(opening);
}

/* Returns whether the checks have passed. If not, the opening ends or comes back to them. */
static bool passes_checks(struct opening *opening)
{
    struct disks *disks = &opening->disks;
    int error = check_destination(disks, &opening->errmsg);
    if (error == 0 && opening->run && disks->spec->kind->check)
        error = disks->spec->kind->check(opening->run, &opening->errmsg);
    if (error == 0 || !disks->doubt[0] || opening->aborted)
        return !ends(opening, error);
    tell_apart(opening, (struct tell_apart){ .devices = { disks->doubt[0], disks->doubt[1] },
                                             .len_bytes = disks->doubt_bytes,
                                             .thorough = true,
                                             .done = doubt_searched });
    return false;
}

void disks_note_growth(const struct disks *disks)
{
    struct job_spec *spec = disks->spec;
    for (size_t i = 0; spec->to_the_end && i < spec->source_count; i++) {
        const struct job_disk *named = &spec->disks[i];
        uint64_t size = device_bytes(disks->each[i].device);
        if (size > named->identity.size_bytes && size > named->at_bytes + spec->len_bytes)
            job_spec_warn(spec,
                          "the source %s has grown since the job began; what lies from byte "
                          "%" PRIu64 " on is left out",
                          named->name, named->at_bytes + spec->len_bytes);
    }
}

/* What a dry run has instead of the methods that were used. */
static void foresee_method(const struct disks *disks)
{
    struct job_spec *spec = disks->spec;
    const struct device *to = disks_destination(disks)->device, *from = disks->each[0].device;
    bool is_plain =
        spec->source_count == 1 && !spec->changes_only && !spec->map_path && !spec->may_overlap;
    bool offloads = from && (to ? device_copy_limit(to, from) > 0 : from->info.is_file);
    struct copy_progress work = { 0 };
    char method[64];
    work.bytes_by_method[is_plain && offloads ? METHOD_OFFLOADED : METHOD_READ_WRITE] = 1;
    copy_describe_methods(&work, method, sizeof(method));
    job_spec_set_detail(spec, "method", json_string(method));
}

/* The rules are asked once more, and in the same breath the job takes its disks, so that of two
 * jobs that start together only one gets a destination. */
static void accept_disks(struct opening *opening)
{
    struct disks *disks = &opening->disks;
    struct job_spec *spec = disks->spec;
    if (!passes_checks(opening))
        return;
    if (spec->identified) {
        disks_note_growth(disks);
    } else {
        spec->to_the_end = spec->len_bytes == 0;
        spec->len_bytes = disks->len_bytes;
        job_spec_set_progress(spec, 0, 0);
    }
    for (size_t i = 0; i <= spec->source_count && disks->each[i].device; i++) {
        const struct device_info *info = &disks->each[i].device->info;
        spec->disks[i].identity = info->identity;
        if (disks->each[i].by_path && info->other_writer[0])
            job_spec_warn(spec, "the source %s is %s, so it may change during the copy",
                          spec->disks[i].name, info->other_writer);
    }
    spec->identified = true;
    spec->may_overlap = opening->may_overlap;
    if (spec->dry_run)
        foresee_method(disks);
    if (spec->dry_run || !disks->env->accepted ||
        !ends(opening, disks->env->accepted(disks->env->context, disks)))
        finish(opening, 0);
}

/* Whether the ranges of disks @a and @b are the same bytes, should the disks be one. */
static bool ranges_coincide(const struct disks *disks, size_t a, size_t b)
{
    const struct identity *first = &disks->each[a].device->info.identity;
    const struct identity *second = &disks->each[b].device->info.identity;
    return identity_origin(first, second) + disks->spec->disks[a].at_bytes ==
           identity_origin(second, first) + disks->spec->disks[b].at_bytes;
}

/* Such a copy harms nothing if the two disks are one. */
static bool copies_in_place(const struct disks *disks)
{
    return disks->spec->source_count == 1 && ranges_coincide(disks, 0, 1);
}

static void compare_members(struct opening *opening);

/* Two members can be equal by right, such as the only one with data and the parity. */
static void members_searched(struct tell_apart *search)
{
    struct opening *opening = CONTAINER_OF(search, struct opening, search);
    struct job_spec *spec = opening->disks.spec;
    size_t pair = opening->pair++;
    if (ends(opening, search_error(opening)))
        return;
    if (!search->differ)
        job_spec_warn(spec,
                      "the sources %s and %s may be the same disk: %s, and they hold the same "
                      "data; if so, a member is missing and the result is wrong",
                      spec->disks[pair / spec->source_count].name,
                      spec->disks[pair % spec->source_count].name,
                      device_compare(search->devices[0], search->devices[1]).reason);
    compare_members(opening);
}

/* A disk that is given twice, by two names, would drop out of the XOR. */
static void compare_members(struct opening *opening)
{
    const struct disks *disks = &opening->disks;
    size_t count = disks->spec->identified ? 0 : disks->spec->source_count;
    for (; opening->pair < count * count; opening->pair++) {
        size_t i = opening->pair / count, k = opening->pair % count;
        struct device *a = disks->each[i].device, *b = disks->each[k].device;
        if (i >= k || device_compare(a, b).answer != DISKS_UNKNOWN || !ranges_coincide(disks, i, k))
            continue;
        /* Reading all of a failing disk twice is what a salvage must not do. */
        tell_apart(opening, (struct tell_apart){ .devices = { a, b },
                                                 .at_bytes = disks->spec->disks[i].at_bytes,
                                                 .len_bytes = disks->len_bytes,
                                                 .thorough = !disks->spec->map_path,
                                                 .done = members_searched });
        return;
    }
    accept_disks(opening);
}

/* Source @index and the destination have read alike. */
static int judge_unknown(struct opening *opening)
{
    struct job_spec *spec = opening->disks.spec;
    struct identity_match match = source_overlap(&opening->disks, opening->index);
    struct errmsg doubt =
        errmsg_of("the destination %s may be the same disk as the source %s: %s, and they "
                  "hold the same data",
                  job_spec_destination(spec)->name, spec->disks[opening->index].name, match.reason);
    if (copies_in_place(&opening->disks)) {
        if (opening->search.saw_data || match.evidence == EVIDENCE_NAME)
            job_spec_warn(spec, "%s where they were sampled; if so, no second copy exists",
                          doubt.text);
        return 0;
    }
    if (spec->kind->max_sources > 1 || spec->map_path || opening->disks.must_grow)
        return errmsg_set(&opening->errmsg, -EINVAL,
                          "%s; if it is another disk, write something to it first", doubt.text);
    if (spec->identified)
        return errmsg_set(&opening->errmsg, -EINVAL,
                          "%s; the job cannot go on, as it may have overwritten its source",
                          doubt.text);
    opening->may_overlap = true;
    job_spec_warn(spec, "%s; the copy runs in an order that is safe if so, and cannot be resumed",
                  doubt.text);
    return 0;
}

static void settle_identities(struct opening *opening);

static void source_searched(struct tell_apart *search)
{
    struct opening *opening = CONTAINER_OF(search, struct opening, search);
    if (ends(opening, search_error(opening)) ||
        (!search->differ && ends(opening, judge_unknown(opening))))
        return;
    opening->index++;
    settle_identities(opening);
}

static void settle_identities(struct opening *opening)
{
    const struct disks *disks = &opening->disks;
    const struct job_spec *spec = disks->spec;
    struct device *destination = disks_destination(disks)->device;
    for (; !at_destination(opening); opening->index++) {
        struct device *source = disks->each[opening->index].device;
        struct identity_match match = source_overlap(disks, opening->index);
        bool in_place = copies_in_place(disks);
        if (match.answer != DISKS_UNKNOWN ||
            (in_place && (spec->identified || match.evidence < EVIDENCE_DESIGNATOR)))
            continue;
        if (spec->identified && !spec->may_overlap) {
            device_note_different(destination, source);
            continue;
        }
        tell_apart(opening, (struct tell_apart){ .devices = { destination, source },
                                                 .at_bytes = job_spec_destination(spec)->at_bytes,
                                                 .len_bytes = disks->len_bytes,
                                                 .thorough = !in_place,
                                                 .done = source_searched });
        return;
    }
    if (disks->must_grow && !spec->dry_run) {
        opening->growing = true;
        open_disk(opening);
    } else {
        compare_members(opening);
    }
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
    settle_identities(opening);
}

struct io io_read_reservation(uint8_t data[RESERVATION_DATA_LEN])
{
    return (struct io){ .op = IO_COMMAND,
                        .data = data,
                        .command = {
                            .cdb = { OP_PR_IN, PR_READ_RESERVATION, [8] = RESERVATION_DATA_LEN },
                            .cdb_len = 10,
                            .len_bytes = RESERVATION_DATA_LEN } };
}

static void check_all(struct opening *opening)
{
    if (!passes_checks(opening))
        return;
    const struct job_spec *spec = opening->disks.spec;
    if (spec->kind->only_reads && opening->disks.len_bytes == 0) {
        finish(opening, 0); /* one is an empty file, so there is no range to watch or resume */
    } else if (spec->kind->only_reads) {
        accept_disks(opening);
    } else if (!opening->disks.must_grow) {
        opening->io = io_read_reservation(opening->reservation);
        opening->io.done = reservation_read;
        device_submit(disks_destination(&opening->disks)->device, &opening->io);
    } else if (opening->growing) {
        ends(opening, errmsg_set(&opening->errmsg, -EIO, "cannot extend %s",
                                 job_spec_destination(opening->disks.spec)->name));
    } else {
        opening->index = disks_destination(&opening->disks)->device ? 0 : spec->source_count;
        settle_identities(opening);
    }
}

/* Whether the job can do without the disk in hand, which could not be opened for @error. */
static bool may_be_blank(const struct opening *opening, int error)
{
    const struct job_spec *spec = opening->disks.spec;
    if (!opening->each[opening->index].by_path || opening->growing)
        return false;
    if (spec->kind->only_reads)
        return error == -ENODATA && spec->len_bytes == 0 &&
               spec->disks[opening->index].at_bytes == 0;
    return at_destination(opening) && (error == -ENOENT || error == -ENODATA);
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct opening *opening = context;
    struct open_disk *disk = &opening->each[opening->index];
    opening->lookup = NULL;
    device_unref(disk->device);
    disk->device = result->device;
    disk->missing = result->error == -ENOENT;
    opening->errmsg = result->errmsg;
    if (ends(opening, may_be_blank(opening, result->error) ? 0 : result->error))
        return;
    if (at_destination(opening)) {
        check_all(opening);
        return;
    }
    opening->index++;
    if (!at_destination(opening) ||
        !ends(opening, check_sources(&opening->disks, &opening->errmsg)))
        open_disk(opening);
}

static struct open_options options_for(const struct opening *opening)
{
    const struct job_spec *spec = opening->disks.spec;
    const struct job_disk *disk = &spec->disks[opening->index];
    uint64_t len_bytes = writes_disk_in_hand(opening) ? opening->disks.len_bytes : 0;
    struct open_options options = {
        .alignment = disk->at_bytes | len_bytes | MIB,
        .size_bytes = opening->growing ? disk->at_bytes + len_bytes : 0,
        .read_only = !writes_disk_in_hand(opening),
        .exclusive = true,
        .must_be_creatable = spec->dry_run && writes_disk_in_hand(opening),
    };
    if (!spec->identified)
        text_copy(options.seen_as, sizeof(options.seen_as), disk->seen_as);
    return options;
}

static int find_lun(void *context, const struct locator *locator, const struct device *found,
                    struct device **out, struct errmsg *errmsg)
{
    const struct job_env *env = ((struct opening *)context)->disks.env;
    if (env->services)
        return jobs_find_lun(env->services, locator, found, out, errmsg);
    return env->find_lun ? env->find_lun(env->context, locator, found, out, errmsg) : -ENOENT;
}

static void open_step(struct deferred *step)
{
    struct opening *opening = CONTAINER_OF(step, struct opening, step);
    const struct job_env *env = opening->disks.env;
    struct open_disk *disk = &opening->each[opening->index];
    struct locator locator;
    if (ends(opening, locator_parse(opening->disks.spec->disks[opening->index].name, &locator,
                                    &opening->errmsg)))
        return;
    disk->by_path = locator.kind == LOCATE_PATH;
    disk->by_lun = locator.kind == LOCATE_LUN && !locator.snapshot[0];
    disk->lun = locator.lun;
    struct lookup_request request = { .locator = &locator,
                                      .options = options_for(opening),
                                      .find_lun = find_lun,
                                      .done = looked_up,
                                      .context = opening };
    opening->lookup = resolver_lookup(
        env->services ? env->services->resolver : env->resolvers[opening->index], &request);
    if (!opening->lookup)
        ends(opening, -ENOMEM);
}

static void open_disk(struct opening *opening)
{
    loop_defer(opening->disks.env->loop, &opening->step, open_step);
}

struct disks *disks_open(const struct job_env *env, struct job_spec *spec, struct run *run,
                         disks_ready_fn *ready, void *context)
{
    size_t count = spec->source_count + 1;
    struct opening *opening = calloc(1, sizeof(*opening) + count * sizeof(opening->each[0]));
    if (!opening)
        return NULL;
    opening->disks = (struct disks){
        .env = env, .spec = spec, .each = opening->each, .len_bytes = spec->len_bytes
    };
    opening->run = run;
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
    tell_apart_cancel(&opening->search);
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
        device_unref(disks->each[i].device);
    for (size_t i = 0; i < 2; i++)
        device_unref(opening->search.devices[i]);
    free(opening);
}
