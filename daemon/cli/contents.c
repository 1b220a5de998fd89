/* libblkid reads from a file descriptor, so it is given a sparse file in memory, of the disk's
 * size, into which parts of the disk are fetched. It starts with both ends of the disk or
 * partition. Each prober is then run alone: if its last read was of a part that is not there yet,
 * as when NTFS follows a pointer to its MFT, that part is fetched and the prober is run again. */
#include "daemon/cli/contents.h"

#include "daemon/service/control/inspection.h"

#include <blkid.h>
#include <endian.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <unistd.h>

#define END_BYTES (128 * KIB)
/* ZFS has four labels of this size. Its prober reads each whole, and needs their second halves. */
#define START_BYTES (256 * KIB)
#define PIECE_BYTES (16 * KIB)
#define MAX_FETCHED_BYTES (32 * MIB)
#define MAX_ROUNDS 64 /* each logical partition takes one */
#define MAX_PROBERS 256
#define MAX_PROBED_PARTITIONS 32

struct sparse_copy {
    struct inspector *inspector;
    const char *name;
    enum login_role role;
    json_t *disk; /* the result */
    int fd;
    uint64_t size_bytes;
    struct extent_set *fetched, *wanted;
    bool may_fetch;
    int error; /* set by an interruption */
};

static const struct {
    const char *name, *magic;
    size_t len;
} image_formats[] = {
    { "qcow2", "QFI\xfb", 4 },
    { "VMDK", "KDMV", 4 },
    { "VMDK", "# Disk DescriptorFile", 21 },
    { "VHDX", "vhdxfile", 8 },
    { "VHD", "conectix", 8 },
    { "VDI", "<<< Oracle VM VirtualBox", 24 },
    { "VDI", "<<< QEMU VM Virtual Disk", 24 },
    { "gzip", "\x1f\x8b\x08", 3 },
    { "zstd", "\x28\xb5\x2f\xfd", 4 },
    { "xz", "\xfd\x37zXZ\0", 6 },
    { "bzip2", "BZh", 3 },
    { "lz4", "\x04\x22\x4d\x18", 4 },
    { "zip", "PK\x03\x04", 4 },
    { "7z", "7z\xbc\xaf\x27\x1c", 6 },
};

const char *image_format_of(struct view start)
{
    for (size_t i = 0; i < COUNT_OF(image_formats); i++) {
        if (start.len >= image_formats[i].len &&
            memcmp(start.data, image_formats[i].magic, image_formats[i].len) == 0)
            return image_formats[i].name;
    }
    return NULL;
}

static void note_read_error(struct sparse_copy *copy, const char *reason)
{
    if (reason[0] && !json_text_at(copy->disk, "read_error")[0])
        json_object_set_new(copy->disk, "read_error", json_shown(reason));
}

/* Stores what an inspection has read of @extents; without them, of the start of the disk. */
static void store(struct sparse_copy *copy, const json_t *extents, const json_t *result)
{
    const json_t *payload = json_object_get(result, "payload");
    const json_t *lengths = json_object_get(result, "lengths");
    struct view rest = { (const uint8_t *)json_string_value(payload), json_string_length(payload) };
    for (size_t i = 0; i < json_array_size(lengths); i++) {
        off_t at = json_integer_value(json_array_get(json_array_get(extents, i), 0));
        struct view part;
        if (!view_take(&rest, (size_t)json_integer_value(json_array_get(lengths, i)), &part))
            note_read_error(copy, "the daemon's answer was cut short");
        else if (part.len > 0 && pwrite(copy->fd, part.data, part.len, at) != (ssize_t)part.len)
            note_read_error(copy, "out of memory");
    }
}

/* Returns whether any of the range is not there yet. */
static bool want(struct sparse_copy *copy, uint64_t at, uint64_t len)
{
    bool is_missing = false;
    uint64_t end = min_u64(at + len, copy->size_bytes);
    for (at = round_down(at, PIECE_BYTES); copy->may_fetch && at < end; at += PIECE_BYTES) {
        uint64_t piece_len = min_u64(PIECE_BYTES, copy->size_bytes - at);
        if (!extent_set_covers(copy->fetched, at, piece_len))
            is_missing |= extent_set_add(copy->wanted, at, piece_len) == 0;
    }
    return is_missing;
}

static void fetch_some(struct sparse_copy *copy)
{
    json_t *extents = json_array(), *result;
    uint64_t room = INSPECTION_MAX_BYTES;
    while (room > 0 && copy->may_fetch && json_array_size(extents) < INSPECTION_MAX_EXTENTS &&
           extent_set_bytes(copy->wanted) > 0) {
        struct extent next = extent_set_next(copy->wanted, 0);
        next.len_bytes = min_u64(next.len_bytes, room);
        room -= next.len_bytes;
        if (extent_set_remove(copy->wanted, next.at_bytes, next.len_bytes) < 0 ||
            extent_set_add(copy->fetched, next.at_bytes, next.len_bytes) < 0)
            copy->may_fetch = false;
        extents = json_appended(
            extents, json_pack("[oo]", json_count(next.at_bytes), json_count(next.len_bytes)));
    }
    struct errmsg errmsg;
    int error = inspector_ask(copy->inspector, copy->name, copy->role,
                              json_pack("{sO}", "extents", extents), &result, &errmsg);
    note_read_error(copy, error < 0 ? errmsg.text : json_text_at(result, "read_error"));
    store(copy, extents, result);
    copy->error = error == -ECANCELED ? error : copy->error;
    /* A disk that has failed a read is spared further ones. */
    copy->may_fetch &= !json_text_at(copy->disk, "read_error")[0] &&
                       extent_set_bytes(copy->fetched) < MAX_FETCHED_BYTES;
    json_decref(result);
    json_decref(extents);
}

static void fetch_wanted(struct sparse_copy *copy)
{
    while (copy->may_fetch && extent_set_bytes(copy->wanted) > 0)
        fetch_some(copy);
}

/* Call it when a prober has run. Its read has left the file's offset at the end of what it read. */
static bool want_last_read(struct sparse_copy *copy)
{
    off_t end = lseek(copy->fd, 0, SEEK_CUR);
    uint64_t len = min_u64((uint64_t)end, PIECE_BYTES);
    lseek(copy->fd, 0, SEEK_SET);
    return end > 0 && want(copy, (uint64_t)end - len, len);
}

static blkid_probe new_probe(const struct sparse_copy *copy, struct extent area)
{
    blkid_probe probe = blkid_new_probe();
    if (probe && blkid_probe_set_device(probe, copy->fd, (blkid_loff_t)area.at_bytes,
                                        (blkid_loff_t)area.len_bytes) < 0) {
        blkid_free_probe(probe);
        return NULL;
    }
    return probe;
}

static void fetch_for_probers(struct sparse_copy *copy, blkid_probe probe)
{
    bool is_content[MAX_PROBERS] = { 0 };
    bool wants_more = copy->may_fetch;
    for (size_t round = 0; wants_more && round < MAX_ROUNDS; round++) {
        const char *name;
        wants_more = false;
        for (size_t i = 0; i < MAX_PROBERS && blkid_superblocks_get_name(i, &name, NULL) == 0;
             i++) {
            if (is_content[i])
                continue;
            blkid_probe_filter_superblocks_type(probe, BLKID_FLTR_ONLYIN,
                                                (char *[]){ (char *)name, NULL });
            blkid_probe_reset_buffers(probe);
            blkid_do_fullprobe(probe);
            is_content[i] = !want_last_read(copy);
            wants_more |= !is_content[i];
        }
        fetch_wanted(copy);
    }
    blkid_probe_reset_superblocks_filter(probe);
    blkid_probe_reset_buffers(probe);
    blkid_reset_probe(probe);
}

static json_t *probed_value(blkid_probe probe, const char *key)
{
    const char *value = NULL;
    blkid_probe_lookup_value(probe, key, &value, NULL);
    return value ? json_shown(value) : NULL;
}

static void add_to_contents(struct sparse_copy *copy, json_t *name)
{
    json_t *contents = json_object_get(copy->disk, "contents");
    for (size_t i = 0; i < json_array_size(contents); i++)
        if (json_equal(json_array_get(contents, i), name))
            return;
    json_array_append(contents, name);
}

/* The file systems, RAID members and the like that start at @area. There may be several. */
static json_t *find_signatures(struct sparse_copy *copy, struct extent area)
{
    json_t *signatures = json_array();
    uint64_t end_bytes = min_u64(area.len_bytes, END_BYTES);
    want(copy, area.at_bytes, min_u64(area.len_bytes, START_BYTES));
    want(copy, area.at_bytes + area.len_bytes - end_bytes, end_bytes);
    fetch_wanted(copy);
    blkid_probe probe = new_probe(copy, area);
    if (!probe)
        return signatures;
    blkid_probe_set_superblocks_flags(probe, BLKID_SUBLKS_DEFAULT | BLKID_SUBLKS_BADCSUM);
    fetch_for_probers(copy, probe);
    while (blkid_do_probe(probe) == 0) {
        json_t *label = probed_value(probe, "LABEL");
        json_t *signature = json_pack("{so so* so*}", "type", probed_value(probe, "TYPE"), "label",
                                      label ? label : probed_value(probe, "LABEL_FATBOOT"), "uuid",
                                      probed_value(probe, "UUID"));
        add_to_contents(copy, json_object_get(signature, "type"));
        json_array_append_new(signatures, signature);
    }
    blkid_free_probe(probe);
    return signatures;
}

/* libblkid counts in 512 bytes, whatever the table does. */
static json_t *describe_partition(struct sparse_copy *copy, blkid_partition partition, bool probes)
{
    uint64_t at = (uint64_t)blkid_partition_get_start(partition) * 512;
    uint64_t len = (uint64_t)blkid_partition_get_size(partition) * 512;
    at = min_u64(at, DEVICE_MAX_BYTES);
    len = min_u64(len, DEVICE_MAX_BYTES);
    probes &= !blkid_partition_is_extended(partition) && len > 0 && at < copy->size_bytes;
    struct extent area = { at, min_u64(len, copy->size_bytes - at) };
    return json_pack("{si so so so so}", "number", blkid_partition_get_partno(partition), "offset",
                     json_count(at), "bytes", json_count(len), "name",
                     json_shown(blkid_partition_get_name(partition)), "signatures",
                     probes ? find_signatures(copy, area) : json_array());
}

/* A GPT's header says where its backup is, which is the last block of the disk that it was for. */
static json_t *gpt_disk_bytes(const struct sparse_copy *copy, uint32_t block_len)
{
    uint64_t lba;
    if (pread(copy->fd, &lba, sizeof(lba), block_len + 32) != sizeof(lba) || le64toh(lba) == 0 ||
        le64toh(lba) >= DEVICE_MAX_BYTES / block_len)
        return NULL;
    return json_count((le64toh(lba) + 1) * block_len);
}

/* Returns NULL if there is none with blocks of that size. */
static json_t *find_table(struct sparse_copy *copy, uint32_t block_len, bool probes_partitions)
{
    blkid_probe probe = NULL;
    blkid_partlist list = NULL;
    for (size_t round = 0; round == 0 || (round < MAX_ROUNDS && want_last_read(copy)); round++) {
        fetch_wanted(copy);
        blkid_free_probe(probe);
        probe = new_probe(copy, (struct extent){ 0, copy->size_bytes });
        if (!probe)
            return NULL;
        blkid_probe_set_sectorsize(probe, block_len);
        list = blkid_probe_get_partitions(probe);
    }
    blkid_parttable table = list ? blkid_partlist_get_table(list) : NULL;
    json_t *json = NULL;
    if (table) {
        const char *type = blkid_parttable_get_type(table);
        json_t *partitions = json_array();
        json = json_pack("{so si so* so}", "type", json_shown(type), "block_size", (int)block_len,
                         "disk_bytes", strcmp(type, "gpt") ? NULL : gpt_disk_bytes(copy, block_len),
                         "partitions", partitions);
        add_to_contents(copy, json_object_get(json, "type"));
        for (int i = 0; json && i < blkid_partlist_numof_partitions(list); i++)
            json_array_append_new(
                partitions, describe_partition(copy, blkid_partlist_get_partition(list, i),
                                               probes_partitions && i < MAX_PROBED_PARTITIONS));
    }
    blkid_free_probe(probe);
    return json;
}

/* A file has no block size of its own, and a disk may hold the copy of one with another. */
static json_t *find_any_table(struct sparse_copy *copy, bool probes_partitions)
{
    uint32_t own = json_count_at(copy->disk, "block_size") == 4096 ? 4096 : 512;
    uint32_t other = own == 512 ? 4096 : 512;
    json_t *table = find_table(copy, own, probes_partitions);
    if (!table)
        table = find_table(copy, other, probes_partitions);
    /* What is left of a GPT that was cut short or damaged still shows that the disk is in use. */
    for (uint32_t block_len = 512; !table && block_len <= 4096; block_len *= 8) {
        char magic[8];
        if (pread(copy->fd, magic, 8, block_len) != 8 || memcmp(magic, "EFI PART", 8) != 0)
            continue;
        table =
            json_pack("{ss si so* s[] sb}", "type", "gpt", "block_size", (int)block_len,
                      "disk_bytes", gpt_disk_bytes(copy, block_len), "partitions", "damaged", 1);
        add_to_contents(copy, json_object_get(table, "type"));
    }
    return table ? table : json_null();
}

static void find_contents(struct sparse_copy *copy, enum probe_depth depth)
{
    uint8_t magic[32];
    copy->fd = memfd_create("disk", MFD_CLOEXEC);
    copy->fetched = extent_set_new(EXTENT_SET_EXACT);
    copy->wanted = extent_set_new(EXTENT_SET_EXACT);
    if (copy->fd < 0 || ftruncate(copy->fd, (off_t)copy->size_bytes) < 0 || !copy->fetched ||
        !copy->wanted ||
        extent_set_add(copy->fetched, 0, min_u64(END_BYTES, copy->size_bytes)) < 0) {
        note_read_error(copy, "there is no room for a sparse copy of it");
    } else {
        store(copy, NULL, copy->disk);
        copy->may_fetch = depth > PROBE_START && !json_text_at(copy->disk, "read_error")[0];
        ssize_t len = pread(copy->fd, magic, sizeof(magic), 0);
        const char *format = image_format_of((struct view){ magic, len > 0 ? (size_t)len : 0 });
        json_object_set_new(copy->disk, "image_format", json_shown(format));
        json_object_set_new(copy->disk, "partition_table",
                            find_any_table(copy, depth > PROBE_START));
        json_object_set_new(copy->disk, "signatures",
                            find_signatures(copy, (struct extent){ 0, copy->size_bytes }));
    }
    if (copy->fd >= 0)
        close(copy->fd);
    extent_set_free(copy->fetched);
    extent_set_free(copy->wanted);
}

/* A path was opened for reading only, so the device cannot tell. */
static bool path_is_read_only(const char *path)
{
    int read_only = 0;
    int fd = open(path, O_RDONLY | O_CLOEXEC | O_NOCTTY | O_NONBLOCK);
    if (fd >= 0) {
        ioctl(fd, BLKROGET, &read_only);
        close(fd);
    }
    return read_only || (fd >= 0 && access(path, W_OK) < 0);
}

static json_t *first_request(enum probe_depth depth)
{
    return json_pack("{sb s[[io]]}", "details", depth == PROBE_DETAILS, "extents", 0,
                     json_count(END_BYTES));
}

void disk_probe_ahead(struct inspector *inspector, const char *name, enum login_role role,
                      enum probe_depth depth)
{
    inspector_ask_ahead(inspector, name, role, first_request(depth));
}

int disk_probe(struct inspector *inspector, const char *name, enum login_role role,
               enum probe_depth depth, json_t **out, struct errmsg *errmsg)
{
    json_t *reported;
    int error = inspector_ask(inspector, name, role, first_request(depth), &reported, errmsg);
    if (error < 0)
        return error;
    json_t *disk = json_merged(json_pack("{so}", "device", json_shown(name)), reported);
    disk = json_merged(disk, json_pack("{s[]}", "contents"));
    if (!disk)
        return errmsg_set(errmsg, -ENOMEM, "out of memory");
    if (name[0] == '/' && json_array_size(json_object_get(disk, "exported_as")) == 0)
        json_object_set_new(disk, "read_only", json_boolean(path_is_read_only(name)));

    struct sparse_copy copy = { .inspector = inspector,
                                .name = name,
                                .role = role,
                                .disk = disk,
                                .size_bytes = json_count_at(disk, "bytes") };
    if (copy.size_bytes > 0)
        find_contents(&copy, depth);
    json_object_del(disk, "payload");
    json_object_del(disk, "lengths");
    if (copy.error == 0)
        *out = disk;
    else
        json_decref(disk);
    return copy.error == 0 ? 0 : errmsg_set(errmsg, copy.error, "interrupted");
}

bool disk_holds_something(const json_t *disk)
{
    return json_array_size(json_object_get(disk, "contents")) > 0 ||
           json_text_at(disk, "image_format")[0];
}

void append_signatures(const json_t *signatures, char *out, size_t size)
{
    for (size_t i = 0; i < json_array_size(signatures); i++) {
        const json_t *signature = json_array_get(signatures, i);
        text_append(out, size, "%s%s", out[0] ? ", " : "", json_text_at(signature, "type"));
        if (json_text_at(signature, "label")[0])
            text_append(out, size, " \"%s\"", json_text_at(signature, "label"));
    }
}

struct errmsg disk_contents_text(const json_t *disk)
{
    const json_t *table = json_object_get(disk, "partition_table");
    const json_t *partitions = json_object_get(table, "partitions");
    size_t count = json_array_size(partitions);
    struct errmsg text = { "" };
    char inside[120] = "";
    size_t size = sizeof(text.text);
    append_signatures(json_object_get(disk, "signatures"), text.text, sizeof(inside));
    for (size_t i = 0; i < count; i++)
        append_signatures(json_object_get(json_array_get(partitions, i), "signatures"), inside,
                          sizeof(inside));
    if (json_is_object(table))
        text_append(text.text, size, "%s%s%s", text.text[0] ? ", " : "",
                    json_flag_at(table, "damaged") ? "a damaged " : "",
                    json_text_at(table, "type"));
    if (count > 0)
        text_append(text.text, size, " with %zu partition%s", count, count == 1 ? "" : "s");
    if (inside[0])
        text_append(text.text, size, " (%s)", inside);
    if (json_text_at(disk, "image_format")[0])
        text_append(text.text, size, "%s%s data", text.text[0] ? ", " : "",
                    json_text_at(disk, "image_format"));
    if (!text.text[0])
        text_copy(text.text, size,
                  json_text_at(disk, "read_error")[0] ? "unreadable" : "nothing known");
    return text;
}
