/* `xcopyctl copy --via`: set up, copy, flush, verify, report. */
#include "daemon/cli/via/via.h"

#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>

#define TICK_MS 110

static void tick(struct timer *timer)
{
    struct via *via = CONTAINER_OF(timer, struct via, tick);
    link_meter_read(&via->meter);
    if (via->comparison && via->initiator.interrupted)
        copy_cancel(via->comparison);
    struct progress progress = { "copying", via->bytes_done, .total = via->len_bytes };
    if (via->comparison) {
        progress.label = "verifying";
        progress.done = copy_progress(via->comparison).bytes_done;
    }
    if (via->started_ns)
        progress_show(via->options, &progress);
    timer_start(via->initiator.loop, timer, TICK_MS, tick);
}

/* A host that is not let to flush has still had its GOOD, as after a WRITE. */
static int flush(struct via *via)
{
    const struct peer *peer = &via->disks[LOGIN_DESTINATION].peer;
    struct errmsg why = peer->errmsg;
    if (peer->device) {
        struct io io = { .op = IO_FLUSH };
        device_await(peer->device, &io);
        via->flushed = io.fault == FAULT_NONE;
        if (via->flushed)
            return 0;
        why = io_describe(peer->device, &io);
        struct scsi_result scsi_result = reply_decode(&io.reply);
        if (scsi_result.status != STATUS_RESERVATION_CONFLICT &&
            scsi_result.code != ASC_WRITE_PROTECTED)
            return errmsg_set(&via->errmsg, -EIO, "cannot flush the destination: %s", why.text);
    }
    if (!via->options->json)
        say("the write cache of %s was not flushed, as this host cannot use it: %s", peer->name,
            why.text);
    return 0;
}

static void compared(void *context, const struct copy_result *result)
{
    struct via *via = context;
    via->comparison = NULL;
    via->compared = *result;
}

static int verify(struct via *via)
{
    const struct via_disk *from = &via->disks[LOGIN_SOURCE];
    const struct via_disk *to = &via->disks[LOGIN_DESTINATION];
    struct location source = { .device = from->peer.device, .at_bytes = from->at_bytes };
    struct transfer transfer = { .sources = &source,
                                 .source_count = 1,
                                 .destination = { .device = to->peer.device,
                                                  .at_bytes = to->at_bytes },
                                 .len_bytes = via->len_bytes,
                                 .mode = TRANSFER_COMPARE };
    struct copy_options options = { .priority = PRIORITY_NORMAL,
                                    .rate_bytes = via->options->rate_bytes,
                                    .done = compared,
                                    .context = via };
    via->comparison = copy_start(via->initiator.engine, &transfer, 1, &options);
    if (!via->comparison)
        return errmsg_set(&via->errmsg, -ENOMEM, "out of memory");
    while (via->comparison)
        loop_step(via->initiator.loop);

    const struct copy_result *result = &via->compared;
    via->bytes_verified = result->progress.bytes_done;
    uint64_t at = to->at_bytes + via->bytes_verified;
    if (result->ending == COPY_MISMATCH)
        return errmsg_set(&via->errmsg, -EIO,
                          "verification failed: the first difference is in block %" PRIu64
                          " of %s, at byte %" PRIu64,
                          at / to->block_len, to->peer.name, at);
    if (result->ending != COPY_DONE)
        return errmsg_set(&via->errmsg, -EIO, "cannot verify: %s",
                          via->initiator.interrupted ? "interrupted" : result->errmsg.text);
    return 0;
}

static int copy(struct via *via)
{
    int error = via_set_up(via);
    if (error < 0 || via->spec->dry_run)
        return error;
    via->started_ns = loop_now_ns(via->initiator.loop);
    error = via_distribute(via);
    if (error == 0)
        error = flush(via);
    via->ended_ns = loop_now_ns(via->initiator.loop);
    return error == 0 && via->options->verify ? verify(via) : error;
}

static json_t *describe_managers(const struct via *via)
{
    json_t *list = json_array();
    for (size_t i = 0; i < via->manager_count; i++) {
        const struct manager *manager = &via->managers[i];
        bool gone = manager->state == MANAGER_GONE;
        /* clang-format off */
        list = json_appended(list, json_pack("{so so so sb}",
                             "url", json_shown(manager->peer.name),
                             "bytes_done", json_count(manager->bytes_done),
                             "error", json_shown(gone ? manager->peer.errmsg.text : NULL),
                             "may_still_write", manager->may_still_write));
        /* clang-format on */
    }
    return list;
}

static int report(struct via *via, int error)
{
    double seconds = (double)(via->ended_ns - via->started_ns) / (double)NS_PER_S;
    double rate = seconds > 0 ? (double)via->bytes_done / seconds : 0;
    /* clang-format off */
    json_auto_t *entry = json_pack("{ss so so so so so sf so so so sb so so ss sO so}",
        "state", error < 0 ? "failed" : "done",
        "source", json_shown(via->disks[LOGIN_SOURCE].peer.name),
        "destination", json_shown(via->disks[LOGIN_DESTINATION].peer.name),
        "bytes_done", json_count(via->bytes_done),
        "bytes_written", json_count(via->bytes_done),
        "bytes_total", json_count(via->len_bytes),
        "seconds", seconds,
        "bytes_per_second", json_count((uint64_t)rate),
        "link_bytes", json_count(link_meter_read(&via->meter)),
        "commands", json_count(via->commands),
        "flushed", via->flushed,
        "bytes_verified", json_count(via->bytes_verified),
        "managers", describe_managers(via),
        "method", "EXTENDED COPY",
        "warnings", via->spec->warnings,
        "error", json_shown(error < 0 ? via->errmsg.text : NULL));
    /* clang-format on */
    if (via->out) {
        *via->out = json_incref(entry);
        return EXIT_DONE;
    }
    int status = report_ending(via->options, entry);
    for (size_t i = 0; i < via->manager_count; i++) {
        if (via->managers[i].may_still_write)
            say("warning: %s was lost with commands in hand, and may still write them; make sure "
                "that it has stopped before you change either disk",
                via->managers[i].peer.name);
    }
    return status;
}

static int read_names(struct via *via, const struct job_spec *spec, struct errmsg *errmsg)
{
    const struct text_list *urls = &via->options->via;
    if (urls->count > VIA_MAX_MANAGERS)
        return errmsg_set(errmsg, -EINVAL, "--via may be given at most %d times", VIA_MAX_MANAGERS);
    for (; via->manager_count < urls->count; via->manager_count++) {
        struct peer *peer = &via->managers[via->manager_count].peer;
        peer->name = urls->each[via->manager_count];
        if (locator_parse(peer->name, &peer->locator, errmsg) < 0)
            return -EINVAL;
        if (!is_self_contained(&peer->locator) || peer->locator.kind == LOCATE_URL)
            return errmsg_set(errmsg, -EINVAL, "--via takes iscsi://HOST[:PORT]/NAME/LUN, not %s",
                              peer->name);
    }
    for (size_t i = 0; i < COUNT_OF(via->disks); i++) {
        struct peer *peer = &via->disks[i].peer;
        via->disks[i].at_bytes = spec->disks[i].at_bytes;
        peer->name = spec->disks[i].name;
        if (locator_parse(peer->name, &peer->locator, errmsg) < 0)
            return -EINVAL;
        if (peer->locator.kind == LOCATE_PATH)
            return errmsg_set(errmsg, -EINVAL,
                              "a copy manager cannot be given the path %s; leave out --via",
                              peer->name);
        if (peer->locator.kind == LOCATE_URL)
            return errmsg_set(
                errmsg, -EINVAL,
                "EXTENDED COPY cannot name %s; leave out --via, or export it as a LUN", peer->name);
        if (peer->locator.kind == LOCATE_LUN && via->manager_count > 1)
            return errmsg_set(errmsg, -EINVAL,
                              "%s could be another disk on each manager; name the disk itself",
                              peer->name);
    }
    via->len_bytes = spec->len_bytes;
    return 0;
}

static int run_session(struct via *via)
{
    int status = local_initiator_open(&via->initiator, via->options);
    if (status != EXIT_DONE)
        return status;
    /* What the look at the disks has read over these connections is not the copy's traffic. */
    link_meter_read(&via->meter);
    via->meter.total_bytes = 0;
    timer_start(via->initiator.loop, &via->tick, TICK_MS, tick);
    status = report(via, copy(via));
    timer_stop(&via->tick);
    for (size_t i = 0; i < COUNT_OF(via->disks); i++)
        device_unref(via->disks[i].peer.device);
    for (size_t i = 0; i < via->manager_count; i++) {
        device_unref(via->managers[i].peer.device);
        builder_done(&via->managers[i].aliases);
    }
    local_initiator_close(&via->initiator);
    return status;
}

int run_via(const struct options *options, struct job_spec *spec, json_t **out)
{
    struct errmsg errmsg;
    struct via *via = calloc(1, sizeof(*via));
    if (!via)
        return fail(options, EXIT_FAILED, "out of memory");
    via->options = options;
    via->spec = spec;
    via->out = out;
    int status = read_names(via, spec, &errmsg) < 0 ? fail(options, EXIT_USAGE, "%s", errmsg.text)
                                                    : run_session(via);
    free(via);
    return status;
}
