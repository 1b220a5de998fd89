/* Opens the device, then sends all of its requests at once. Only the walk over the allocation map
 * takes several turns. It ends when the last request has, also after a cancel. */
#include "daemon/service/control/inspection.h"

#include "daemon/jobs/disks.h"
#include "daemon/jobs/jobs.h"
#include "daemon/state/identity_json.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define DEFAULT_PATIENCE_MS 30000
#define INQUIRY_LEN 36
#define MAX_KEPT_DEVICES 16
#define MAX_KEEP_MS 300000
#define MAP_RUNS 256
#define MAP_PATIENCE_NS (NS_PER_S / 2)

struct inspection_io {
    struct io io;
    struct inspection *inspection;
    size_t skip_bytes, len_bytes; /* the part of a read's blocks that was asked for */
};

struct inspection {
    struct inspection_env env;
    json_t *request;
    struct lookup *lookup;
    struct device *device;
    struct timer deadline;
    struct deferred ending;
    int error;
    struct errmsg errmsg;

    size_t pending, read_count;
    struct inspection_io reads[INSPECTION_MAX_EXTENTS], inquiry, reservation, map;
    uint8_t inquiry_data[INQUIRY_LEN], reservation_data[RESERVATION_DATA_LEN];
    struct block_run runs[MAP_RUNS];
    uint64_t map_until_ns, mapped_blocks;
    bool map_is_whole;
};

static struct kept_device {
    struct device *device; /* NULL if the entry is free */
    char name[DEVICE_NAME_SIZE];
    struct timer expiry;
} kept_devices[MAX_KEPT_DEVICES];

static void expire(struct timer *timer)
{
    struct kept_device *kept = CONTAINER_OF(timer, struct kept_device, expiry);
    timer_stop(timer);
    device_unref(kept->device);
    kept->device = NULL;
}

/* A NULL @name stands for all. */
static void release_kept(const char *name)
{
    for (size_t i = 0; i < MAX_KEPT_DEVICES; i++)
        if (!name || strncmp(kept_devices[i].name, name, DEVICE_NAME_SIZE - 1) == 0)
            expire(&kept_devices[i].expiry);
}

void inspections_release_all(void)
{
    release_kept(NULL);
}

static void keep_device(const struct inspection *inspection)
{
    const char *name = json_text_at(inspection->request, "name");
    uint64_t keep_ms = min_u64(json_count_at(inspection->request, "keep_ms"), MAX_KEEP_MS);
    if (keep_ms == 0 || !inspection->device)
        return;
    release_kept(name);
    for (struct kept_device *kept = kept_devices; kept < kept_devices + MAX_KEPT_DEVICES; kept++) {
        if (!kept->device) {
            kept->device = device_ref(inspection->device);
            text_copy(kept->name, sizeof(kept->name), name);
            timer_start(inspection->env.loop, &kept->expiry, keep_ms, expire);
            return;
        }
    }
}

static json_t *inquiry_text(const struct inspection *inspection, size_t at, size_t len)
{
    char text[INQUIRY_LEN];
    const struct io *io = &inspection->inquiry.io;
    if (io->fault != FAULT_NONE || io->done_bytes < at + len)
        return json_null();
    text_format(text, sizeof(text), "%.*s", (int)len, (const char *)inspection->inquiry_data + at);
    for (len = strlen(text); len > 0 && text[len - 1] == ' ';)
        text[--len] = '\0';
    return json_shown(text);
}

static json_t *describe_reservation(const struct inspection *inspection)
{
    static const char *const types[16] = {
        [1] = "write exclusive",
        [3] = "exclusive access",
        [5] = "write exclusive, registrants only",
        [6] = "exclusive access, registrants only",
        [7] = "write exclusive, all registrants",
        [8] = "exclusive access, all registrants",
    };
    const struct io *io = &inspection->reservation.io;
    const uint8_t *data = inspection->reservation_data;
    if (io->fault == FAULT_STATUS && io->reply.status == STATUS_RESERVATION_CONFLICT)
        return json_string("RESERVE, by another initiator");
    if (io->fault != FAULT_NONE || io->done_bytes < 22 || get_be32(data + 4) == 0)
        return json_null();
    const char *type = types[data[21] & 0x0f];
    return json_sprintf("%s, key 0x%llx", type ? type : "persistent",
                        (unsigned long long)get_be64(data + 8));
}

static json_t *describe_limits(const struct device_info *info)
{
    uint64_t block_len = info->block_len;
    /* clang-format off */
    return json_pack("{so so so so}",
                     "max_transfer_bytes", json_count(info->max_transfer_blocks * block_len),
                     "max_zero_bytes", json_count(info->max_zero_blocks * block_len),
                     "max_unmap_bytes", json_count(info->max_unmap_blocks * block_len),
                     "unmap_granularity_bytes",
                     json_count(info->unmap_granularity_blocks * block_len));
    /* clang-format on */
}

static const char *type_name(uint8_t type)
{
    static const char *const names[] = { [TYPE_BLOCK] = "disk",
                                         [TYPE_STREAM] = "tape",
                                         [TYPE_COPY_MANAGER] = "copy manager",
                                         [TYPE_CONTROLLER] = "controller" };
    return type < COUNT_OF(names) && names[type] ? names[type] : "other";
}

static json_t *describe_disk(const struct inspection *inspection)
{
    const struct device_info *info = &inspection->device->info;
    const char *serial = info->identity.serial + strspn(info->identity.serial, " ");
    uint64_t allocated_bytes = inspection->mapped_blocks * info->block_len;
    /* clang-format off */
    return json_pack("{ss sb so so so sb so sb so so so so so so so so so}",
        "type", type_name(info->type),
        "file", info->is_file,
        "bytes", json_count(device_bytes(inspection->device)),
        "block_size", json_count(info->block_len),
        "physical_block_size", json_count((uint64_t)info->block_len << info->physical_exponent),
        "thin", info->thin,
        "allocated_bytes", inspection->map_is_whole ? json_count(allocated_bytes) : json_null(),
        "read_only", info->read_only,
        "vendor", inquiry_text(inspection, 8, 8),
        "product", inquiry_text(inspection, 16, 16),
        "revision", inquiry_text(inspection, 32, 4),
        "serial", json_shown(serial[0] ? serial : NULL),
        "designators", designators_to_json(&info->identity),
        "array", json_shown(info->array[0] ? info->array : NULL),
        "reservation", describe_reservation(inspection),
        "identity", identity_to_json(&info->identity),
        "limits", describe_limits(info));
    /* clang-format on */
}

static json_t *describe_reads(const struct inspection *inspection)
{
    json_t *lengths = json_array();
    struct builder payload = { 0 };
    struct errmsg first = { "" };
    for (size_t i = 0; i < inspection->read_count; i++) {
        const struct inspection_io *read = &inspection->reads[i];
        if (read->io.fault != FAULT_NONE && !first.text[0])
            first = io_describe(inspection->device, &read->io);
        size_t len = read->io.fault == FAULT_NONE ? read->len_bytes : 0;
        if (len > 0)
            builder_bytes(&payload, read->io.data + read->skip_bytes, len);
        lengths = json_appended(lengths, json_count(len));
    }
    const char *bytes = payload.len > 0 ? (const char *)payload.data : "";
    json_t *reads = json_pack("{so so so}", "lengths", lengths, "payload",
                              payload.failed ? NULL : json_stringn_nocheck(bytes, payload.len),
                              "read_error", json_shown(first.text[0] ? first.text : NULL));
    builder_done(&payload);
    return reads;
}

static void end(struct deferred *call)
{
    struct inspection *inspection = CONTAINER_OF(call, struct inspection, ending);
    json_t *result = NULL;
    assert(inspection->pending == 0 && !inspection->lookup);
    timer_stop(&inspection->deadline);
    if (inspection->error == 0) {
        result = json_merged(describe_disk(inspection), describe_reads(inspection));
        if (!result)
            inspection->error = errmsg_set(&inspection->errmsg, -ENOMEM, "out of memory");
    }
    keep_device(inspection);
    inspection->env.done(inspection->env.context, result, inspection->device, inspection->error,
                         &inspection->errmsg);
    for (size_t i = 0; i < inspection->read_count; i++)
        free(inspection->reads[i].io.data);
    device_unref(inspection->device);
    json_decref(inspection->request);
    free(inspection);
}

static void end_if_idle(struct inspection *inspection)
{
    if (inspection->pending == 0)
        loop_defer(inspection->env.loop, &inspection->ending, end);
}

static void io_done(struct io *io)
{
    struct inspection *inspection = CONTAINER_OF(io, struct inspection_io, io)->inspection;
    inspection->pending--;
    end_if_idle(inspection);
}

static void submit(struct inspection *inspection, struct inspection_io *slot, struct io io)
{
    slot->inspection = inspection;
    slot->io = io;
    slot->io.done = io.done ? io.done : io_done;
    inspection->pending++;
    device_submit(inspection->device, &slot->io);
}

static void mapped(struct io *io);

static void map_from(struct inspection *inspection, uint64_t lba)
{
    submit(inspection, &inspection->map,
           (struct io){ .op = IO_MAP,
                        .lba = lba,
                        .blocks = inspection->device->info.blocks - lba,
                        .map = { .runs = inspection->runs, .capacity = MAP_RUNS },
                        .done = mapped });
}

/* A map that takes long is given up, and the allocation stays unknown. */
static void mapped(struct io *io)
{
    struct inspection *inspection = CONTAINER_OF(io, struct inspection_io, io)->inspection;
    uint64_t lba = io->lba, blocks = inspection->device->info.blocks;
    for (size_t i = 0; io->fault == FAULT_NONE && i < io->map.count; i++) {
        uint64_t run = min_u64(inspection->runs[i].blocks, blocks - lba);
        inspection->mapped_blocks += inspection->runs[i].mapped ? run : 0;
        lba += run;
    }
    inspection->map_is_whole = lba == blocks;
    if (lba > io->lba && lba < blocks && inspection->error == 0 &&
        loop_now_ns(inspection->env.loop) < inspection->map_until_ns)
        map_from(inspection, lba);
    io_done(io);
}

static void ask_details(struct inspection *inspection)
{
    const struct device_info *info = &inspection->device->info;
    submit(inspection, &inspection->inquiry,
           (struct io){ .op = IO_COMMAND,
                        .data = inspection->inquiry_data,
                        .command = { .cdb = { OP_INQUIRY, [4] = INQUIRY_LEN },
                                     .cdb_len = 6,
                                     .len_bytes = INQUIRY_LEN } });
    if (info->type != TYPE_BLOCK)
        return;
    submit(inspection, &inspection->reservation, io_read_reservation(inspection->reservation_data));
    inspection->map_until_ns = loop_now_ns(inspection->env.loop) + MAP_PATIENCE_NS;
    if (info->thin)
        map_from(inspection, 0);
}

static uint64_t count_in(const json_t *pair, size_t index)
{
    return (uint64_t)json_integer_value(json_array_get(pair, index));
}

static int read_extents(struct inspection *inspection)
{
    const json_t *extents = json_object_get(inspection->request, "extents");
    const struct device_info *info = &inspection->device->info;
    uint64_t size = device_bytes(inspection->device), room = INSPECTION_MAX_BYTES;
    for (size_t i = 0; info->type == TYPE_BLOCK && i < json_array_size(extents); i++) {
        uint64_t at = min_u64(count_in(json_array_get(extents, i), 0), size);
        uint64_t len = min_u64(count_in(json_array_get(extents, i), 1), size - at);
        if (i == INSPECTION_MAX_EXTENTS || len > room)
            return errmsg_set(&inspection->errmsg, -E2BIG, "the request asks for too much data");
        room -= len;
        struct inspection_io *read = &inspection->reads[inspection->read_count++];
        if (len == 0)
            continue;
        read->skip_bytes = at % info->block_len;
        read->len_bytes = len;
        uint64_t whole = round_up(read->skip_bytes + len, info->block_len);
        uint8_t *data = aligned_alloc(4 * KIB, round_up(whole, 4 * KIB));
        if (!data)
            return errmsg_set(&inspection->errmsg, -ENOMEM, "out of memory");
        submit(inspection, read,
               (struct io){ .op = IO_READ,
                            .lba = at / info->block_len,
                            .blocks = whole / info->block_len,
                            .data = data });
    }
    return 0;
}

static void looked_up(void *context, const struct lookup_result *result)
{
    struct inspection *inspection = context;
    inspection->lookup = NULL;
    inspection->device = result->device;
    inspection->errmsg = result->errmsg;
    inspection->error = result->device ? read_extents(inspection) : result->error;
    if (result->device && inspection->error == 0 && json_flag_at(inspection->request, "details"))
        ask_details(inspection);
    end_if_idle(inspection);
}

static void stop(struct inspection *inspection, int error, const char *reason)
{
    if (inspection->error == 0)
        inspection->error = errmsg_set(&inspection->errmsg, error, "%s", reason);
    if (inspection->lookup)
        lookup_abandon(inspection->lookup);
    inspection->lookup = NULL;
    for (size_t i = 0; i < inspection->read_count; i++)
        device_cancel(&inspection->reads[i].io);
    device_cancel(&inspection->inquiry.io);
    device_cancel(&inspection->reservation.io);
    device_cancel(&inspection->map.io);
    end_if_idle(inspection);
}

void inspection_cancel(struct inspection *inspection)
{
    stop(inspection, -ECANCELED, "interrupted");
}

static void too_slow(struct timer *timer)
{
    stop(CONTAINER_OF(timer, struct inspection, deadline), -ETIMEDOUT,
         "the device did not answer in time");
}

static int find_lun(void *context, const struct locator *locator, const struct device *found,
                    struct device **out, struct errmsg *errmsg)
{
    struct services *services = ((struct inspection *)context)->env.services;
    return services ? jobs_find_lun(services, locator, found, out, errmsg) : -ENOENT;
}

static int look_up(struct inspection *inspection, const char *name)
{
    struct locator locator;
    if (json_flag_at(inspection->request, "release")) {
        release_kept(json_text_at(inspection->request, "name"));
        return errmsg_set(&inspection->errmsg, -ENOTCONN, "it is released");
    }
    if (locator_parse(name ? name : "", &locator, &inspection->errmsg) < 0)
        return -EINVAL;
    /* Merely closing a block device that was open for writing makes udev scan it. */
    struct lookup_request request = {
        .locator = &locator,
        .options = { .alignment = MIB, .read_only = locator.kind == LOCATE_PATH },
        .find_lun = find_lun,
        .done = looked_up,
        .context = inspection,
    };
    text_copy(request.options.seen_as, sizeof(request.options.seen_as),
              json_text_at(inspection->request, "sighting"));
    inspection->lookup = resolver_lookup(inspection->env.resolver, &request);
    return inspection->lookup ? 0 : errmsg_set(&inspection->errmsg, -ENOMEM, "out of memory");
}

struct inspection *inspection_start(const struct inspection_env *env, json_t *request)
{
    struct inspection *inspection = calloc(1, sizeof(*inspection));
    if (!inspection)
        return NULL;
    inspection->env = *env;
    inspection->request = json_incref(request);
    uint64_t patience_ms = min_u64(json_count_at(request, "patience_ms"), UINT32_MAX);
    timer_start(env->loop, &inspection->deadline, patience_ms ? patience_ms : DEFAULT_PATIENCE_MS,
                too_slow);
    char *name = json_exact_text(json_object_get(request, "name"));
    inspection->error = look_up(inspection, name);
    free(name);
    if (inspection->error < 0)
        end_if_idle(inspection);
    return inspection;
}

static json_t *describe_offered_target(const struct offered_target *target)
{
    struct locator locator = target->locator;
    char name[LOCATOR_PATH_SIZE];
    json_t *devices = json_array();
    for (size_t at = 0; at < target->luns.len; at += sizeof(locator.lun)) {
        uint16_t number;
        memcpy(&locator.lun, target->luns.data + at, sizeof(locator.lun));
        locator_format(&locator, name, sizeof(name));
        if (lun_to_number(locator.lun, &number))
            devices = json_appended(devices, json_shown(name));
    }
    return json_pack("{so so so}", "name", json_shown(locator.name), "devices", devices, "error",
                     json_shown(target->errmsg.text[0] ? target->errmsg.text : NULL));
}

json_t *describe_offered_targets(const struct fabric *fabric, const struct offered_target *targets,
                                 size_t count)
{
    json_t *initiators = json_array(), *list = json_array();
    for (size_t i = 0; i < fabric->port_count; i++) {
        size_t first = 0;
        while (strcmp(fabric->ports[first].name, fabric->ports[i].name) != 0)
            first++;
        if (first == i && fabric->ports[i].name[0])
            initiators = json_appended(initiators, json_shown(fabric->ports[i].name));
    }
    for (size_t i = 0; i < count; i++)
        list = json_appended(list, describe_offered_target(&targets[i]));
    return json_pack("{so so}", "initiators", initiators, "targets", list);
}
