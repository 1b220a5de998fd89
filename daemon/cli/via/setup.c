/* This host logs in to the managers, and tries the two disks as well: that tells their sizes and
 * designators, and lets it flush and verify. The size of a disk that only the manager can reach is
 * found by asking the manager for empty copies, which fail beyond its end. */
#include "daemon/cli/via/via.h"

#include "copyengine/plan.h"
#include "daemon/jobs/checks.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define DISK_LOGIN_PATIENCE_MS 5000

static const char *const role_names[] = {
    [LOGIN_SOURCE] = "source", [LOGIN_DESTINATION] = "destination"
};

static void looked_up(void *context, const struct lookup_result *result)
{
    struct peer *peer = context;
    peer->lookup = NULL;
    peer->device = result->device;
    peer->errmsg = result->errmsg;
}

static void log_in(struct peer *peer, struct resolver *resolver)
{
    struct lookup_request request = { .locator = &peer->locator,
                                      .done = looked_up,
                                      .context = peer };
    errmsg_set(&peer->errmsg, 0, "out of memory");
    peer->lookup = resolver ? resolver_lookup(resolver, &request) : NULL;
}

static void await_login(struct via *via, struct peer *peer, const struct timer *patience)
{
    while (peer->lookup && timer_armed(patience) && !via->initiator.interrupted)
        loop_step(via->initiator.loop);
    if (!peer->lookup)
        return;
    lookup_abandon(peer->lookup);
    peer->lookup = NULL;
    errmsg_set(&peer->errmsg, 0, "%s does not answer", peer->name);
}

static bool is_lun_of(const struct peer *disk, const struct manager *manager)
{
    const struct locator *a = &disk->locator;
    const struct locator *b = &manager->peer.locator;
    return a->kind == LOCATE_ISCSI && iscsi_name_equal(a->name, b->name) &&
           strcmp(a->hint.host, b->hint.host) == 0 &&
           netaddr_equal(&a->hint.address, &b->hint.address);
}

static void log_in_to_disk(struct via *via, enum login_role role)
{
    struct peer *peer = &via->disks[role].peer;
    if (peer->locator.kind == LOCATE_LUN) {
        uint64_t lun = peer->locator.lun;
        peer->locator = via->managers[0].peer.locator;
        peer->locator.lun = lun;
    }
    for (size_t i = 0; i < via->manager_count; i++) {
        if (is_lun_of(peer, &via->managers[i])) {
            log_in(peer, via->managers[i].resolver);
            return;
        }
    }
    if (peer->locator.kind == LOCATE_FC && !host_has_fibre_channel())
        errmsg_set(&peer->errmsg, 0, "it has no Fibre Channel port");
    else if (is_self_contained(&peer->locator))
        log_in(peer, local_initiator_reach(&via->initiator, &peer->locator, role));
    else
        errmsg_set(&peer->errmsg, 0, "the name holds no address");
}

static void log_in_everywhere(struct via *via)
{
    struct timer for_disks = { 0 };
    struct timer for_managers = { 0 };
    for (size_t i = 0; i < via->manager_count; i++) {
        struct manager *manager = &via->managers[i];
        manager->resolver =
            local_initiator_reach(&via->initiator, &manager->peer.locator, LOGIN_MANAGER);
        log_in(&manager->peer, manager->resolver);
    }
    log_in_to_disk(via, LOGIN_SOURCE);
    log_in_to_disk(via, LOGIN_DESTINATION);
    timer_start(via->initiator.loop, &for_disks, DISK_LOGIN_PATIENCE_MS, NULL);
    timer_start(via->initiator.loop, &for_managers,
                via->initiator.timeout_ms + DISK_LOGIN_PATIENCE_MS, NULL);
    for (size_t i = 0; i < via->manager_count; i++)
        await_login(via, &via->managers[i].peer, &for_managers);
    for (size_t i = 0; i < COUNT_OF(via->disks); i++)
        await_login(via, &via->disks[i].peer, &for_disks);
    timer_stop(&for_disks);
    timer_stop(&for_managers);
}

static int name_disk(struct manager *manager, const struct peer *disk, enum login_role role,
                     struct errmsg *errmsg)
{
    const struct designator *designator = &disk->locator.designator;
    if (is_lun_of(disk, manager)) {
        if (!disk->device)
            return errmsg_set(errmsg, -ENOENT, "%s", disk->errmsg.text);
        designator = &disk->device->info.identity.designators[0];
    } else if (disk->locator.kind != LOCATE_DESIGNATOR) {
        if (!manager->limits.has_aliases)
            return errmsg_set(errmsg, -ENOTSUP, "%s has no aliases, so it cannot be told of %s",
                              manager->peer.name, disk->name);
        alias_append(&manager->aliases, role + 1, &disk->locator);
        manager->cscds[role] = cscd_for_alias(role + 1, disk->locator.lun);
        return 0;
    }
    if (designator->len == 0 || !cscd_for_designator(designator, &manager->cscds[role]))
        return errmsg_set(errmsg, -EINVAL, "%s has no designator that fits in a copy command",
                          disk->name);
    return 0;
}

static int prepare_manager(struct via *via, struct manager *manager, struct errmsg *errmsg)
{
    struct device *device = manager->peer.device;
    if (!device)
        return errmsg_set(errmsg, -ENOENT, "cannot use the copy manager: %s",
                          manager->peer.errmsg.text);
    uint8_t parameters[OPERATING_PARAMETERS_LEN];
    struct io io = io_operating_parameters(parameters);
    device_await(device, &io);
    if (io.fault != FAULT_NONE && reply_decode(&io.reply).key != KEY_ILLEGAL_REQUEST)
        return errmsg_set(errmsg, -EIO, "%s", io_describe(device, &io).text);
    if (io.fault != FAULT_NONE ||
        limits_parse((struct view){ parameters, io.done_bytes }, &manager->limits) < 0)
        return errmsg_set(errmsg, -ENOTSUP, "%s is not a copy manager for disks",
                          manager->peer.name);

    for (enum login_role role = LOGIN_SOURCE; role <= LOGIN_DESTINATION; role++) {
        if (name_disk(manager, &via->disks[role].peer, role, errmsg) < 0)
            return -EINVAL;
    }
    if (manager->aliases.failed)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    manager->interruptions = device->interruptions;
    if (manager->aliases.len == 0)
        return 0;
    io = io_change_aliases(&manager->aliases);
    device_await(device, &io);
    if (io.fault != FAULT_NONE)
        return errmsg_set(errmsg, -EIO, "cannot set aliases: %s", io_describe(device, &io).text);
    return 0;
}

/* Returns 1 if the disk has that block length and reaches to @lba, 0 if not, or a negative errno.
 */
static int probe(struct via *via, struct manager *manager, enum login_role role, uint32_t block_len,
                 uint64_t lba)
{
    struct encoded_cscd cscds[2] = { manager->cscds[LOGIN_SOURCE],
                                     manager->cscds[LOGIN_DESTINATION] };
    cscd_set_block_len(&cscds[role], block_len);
    struct builder list = { 0 };
    extended_copy_begin(&list, manager->limits.without_list_id, 0, LIST_PRIORITY, cscds);
    extended_copy_add(&list, SEGMENT_BLOCKS, role == LOGIN_SOURCE ? lba : 0,
                      role == LOGIN_SOURCE ? 0 : lba, 0);
    struct io io = io_extended_copy(&list);
    if (list.failed)
        io.fault = FAULT_NO_MEMORY;
    else
        device_await(manager->peer.device, &io);
    builder_done(&list);
    if (io.fault == FAULT_NONE)
        return 1;
    struct scsi_result scsi_result = reply_decode(&io.reply);
    uint16_t refusal = lba > 0 ? ASC_NONE : ASC_WRONG_COPY_TARGET_TYPE;
    if (io.fault == FAULT_STATUS && block_len > 0 && scsi_result.key == KEY_COPY_ABORTED &&
        scsi_result.code == refusal)
        return 0;
    via->errmsg = via_explain(via, manager, &io);
    return -EIO;
}

static int probe_size(struct via *via, struct manager *manager, enum login_role role)
{
    static const uint32_t block_lens[] = { 512, 4096, 1024,  2048,  520,
                                           528, 8192, 16384, 32768, 65536 };
    struct via_disk *disk = &via->disks[role];
    int answer = probe(via, manager, role, 0, 0);
    for (size_t i = 0; answer >= 0 && disk->block_len == 0 && i < COUNT_OF(block_lens); i++) {
        answer = probe(via, manager, role, block_lens[i], 0);
        disk->block_len = answer > 0 ? block_lens[i] : 0;
    }
    uint64_t inside = 0;
    uint64_t beyond = disk->block_len ? DEVICE_MAX_BYTES / disk->block_len : 0;
    uint64_t limit = beyond;
    while (answer >= 0 && beyond - inside > 1) {
        uint64_t middle = inside + (beyond - inside) / 2;
        answer = probe(via, manager, role, disk->block_len, middle);
        *(answer > 0 ? &inside : &beyond) = middle;
    }
    if (answer < 0)
        return answer;
    if (beyond == limit || inside == 0)
        return errmsg_set(&via->errmsg, -ENOTSUP,
                          "%s does not tell the size of the %s %s, and this host cannot log in "
                          "to it: %s",
                          manager->peer.name, role_names[role], disk->peer.name,
                          disk->peer.errmsg.text);
    disk->size_bytes = inside * disk->block_len;
    return 0;
}

/* A manager that cannot reach the disks is of no use, and the next one is asked. */
static int measure_disk(struct via *via, enum login_role role)
{
    struct via_disk *disk = &via->disks[role];
    const struct device *device = disk->peer.device;
    if (device && (device->info.type != TYPE_BLOCK || device->info.block_len == 0))
        return errmsg_set(&via->errmsg, -EINVAL, "the %s %s is not a disk", role_names[role],
                          disk->peer.name);
    if (device) {
        disk->block_len = device->info.block_len;
        disk->size_bytes = device_bytes(device);
        return 0;
    }
    for (struct manager *manager; (manager = via_first_manager(via));) {
        disk->block_len = 0;
        if (probe_size(via, manager, role) == 0)
            return 0;
        via_retire(via, manager, &via->errmsg);
    }
    return -EIO;
}

static int check_ranges(struct via *via)
{
    const struct via_disk *from = &via->disks[LOGIN_SOURCE];
    const struct via_disk *to = &via->disks[LOGIN_DESTINATION];
    const struct job_disk *named = via->spec->disks;
    if (check_offset(&named[0], from->block_len, &via->errmsg) < 0 ||
        check_offset(&named[1], to->block_len, &via->errmsg) < 0 ||
        check_source_holds(&named[0], from->size_bytes, &via->len_bytes, &via->errmsg) < 0 ||
        check_destination_holds(&named[1], to->size_bytes, via->len_bytes, &via->errmsg) < 0)
        return -EINVAL;
    via->unit_bytes = least_common_multiple(from->block_len, to->block_len);
    return 0;
}

static int check_overlap(struct via *via)
{
    const struct via_disk *from = &via->disks[LOGIN_SOURCE];
    const struct via_disk *to = &via->disks[LOGIN_DESTINATION];
    const struct device *a = from->peer.device;
    const struct device *b = to->peer.device;
    bool same = locator_same_unit(&from->peer.locator, &to->peer.locator) ||
                (a && b && device_same_medium(a, b));
    if (same && from->at_bytes == to->at_bytes)
        return errmsg_set(&via->errmsg, -EINVAL,
                          "the destination %s is the same disk as the source %s", to->peer.name,
                          from->peer.name);
    /* A manager's own LUN hides the designators of the disk behind it. */
    bool hidden = !a || !b;
    for (size_t i = 0; i < via->manager_count; i++)
        hidden |=
            is_lun_of(&from->peer, &via->managers[i]) || is_lun_of(&to->peer, &via->managers[i]);
    via->overlaps = from->at_bytes != to->at_bytes && from->size_bytes == to->size_bytes &&
                    ranges_overlap(from->at_bytes, via->len_bytes, to->at_bytes, via->len_bytes) &&
                    (same || hidden || device_compare(a, b).answer != DISKS_DIFFERENT);
    return 0;
}

static int check_verifiable(struct via *via)
{
    for (size_t i = 0; i < COUNT_OF(via->disks); i++) {
        const struct peer *peer = &via->disks[i].peer;
        if (!peer->device)
            return errmsg_set(&via->errmsg, -ENOTSUP,
                              "--verify reads the disks from this host, which cannot log in to "
                              "%s: %s",
                              peer->name, peer->errmsg.text);
    }
    if (via->overlaps && device_same_medium(via->disks[LOGIN_SOURCE].peer.device,
                                            via->disks[LOGIN_DESTINATION].peer.device))
        return errmsg_set(&via->errmsg, -EINVAL,
                          "a copy that overwrites its own source cannot be verified");
    return 0;
}

static void check_manager_suits(struct via *via, struct manager *manager)
{
    const struct copy_limits *limits = &manager->limits;
    for (size_t i = 0; i < COUNT_OF(via->disks); i++)
        cscd_set_block_len(&manager->cscds[i], via->disks[i].block_len);
    if (via->unit_bytes <= limits->segment_bytes &&
        via->unit_bytes / via->disks[LOGIN_SOURCE].block_len <= UINT16_MAX &&
        (via->len_bytes % via->unit_bytes == 0 || limits->has_byte_segments))
        return;
    struct errmsg errmsg = errmsg_of("%s cannot copy %" PRIu64 " bytes between these block sizes",
                                     manager->peer.name, via->len_bytes);
    via_retire(via, manager, &errmsg);
}

int via_set_up(struct via *via)
{
    log_in_everywhere(via);
    if (via->initiator.interrupted)
        return errmsg_set(&via->errmsg, -EINTR, "interrupted");
    for (size_t i = 0; i < via->manager_count; i++)
        via->managers[i].state = MANAGER_READY;
    for (size_t i = 0; i < via->manager_count; i++) {
        struct errmsg errmsg;
        if (prepare_manager(via, &via->managers[i], &errmsg) < 0)
            via_retire(via, &via->managers[i], &errmsg);
    }
    if (!via_first_manager(via) || measure_disk(via, LOGIN_SOURCE) < 0 ||
        measure_disk(via, LOGIN_DESTINATION) < 0 || check_ranges(via) < 0 ||
        check_overlap(via) < 0 || (via->options->verify && check_verifiable(via) < 0))
        return -EINVAL;
    for (size_t i = 0; i < via->manager_count; i++) {
        if (via->managers[i].state == MANAGER_READY)
            check_manager_suits(via, &via->managers[i]);
    }
    return via_first_manager(via) ? 0 : -ENOTSUP;
}
