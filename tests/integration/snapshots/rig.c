#include "tests/integration/snapshots/rig.h"

#include <dirent.h>

void write_fresh(struct initiator *host, const struct disk *disk, uint64_t at, size_t len)
{
    memcpy(disk->model + at, fresh_data(len), len);
    assert_scsi_good(RUN(host, disk->lun, WRITE_16(at / disk->block_len, len / disk->block_len),
                         OUT(disk->model + at, len)));
}

uint8_t *model_copy(const struct disk *disk)
{
    return memcpy(scratch_alloc(disk->size), disk->model, disk->size);
}

void assert_file_holds(const char *path, const uint8_t *bytes, size_t size)
{
    uint8_t *found = malloc(size);

    image_read(path, 0, found, size);
    assert_same_bytes(found, bytes, size);
    free(found);
}

void assert_device_holds(const struct xcopyd *xcopyd, const char *device, const uint8_t *bytes,
                         size_t size)
{
    const char *path = scratch_path("read-back.img");

    XCOPYCTL_OK(xcopyd, "copy", device, path);
    assert_int_equal(image_size(path), size);
    assert_file_holds(path, bytes, size);
    unlink(path);
}

json_t *snapshot_entry(const struct xcopyd *xcopyd, const char *name)
{
    json_t *list = XCOPYCTL_JSON(xcopyd, "snapshot", "list");

    for (size_t i = 0; i < json_array_size(list); i++) {
        if (strcmp(json_text_at(json_array_get(list, i), "name"), name) == 0)
            return json_array_get(list, i);
    }
    return NULL;
}

const char *default_snapshot_dir(const struct xcopyd *xcopyd)
{
    return scratch_text("%s-snapshots", xcopyd->state_path);
}

size_t count_files(const char *folder, uint64_t *allocated_bytes)
{
    DIR *listing = opendir(folder);
    size_t count = 0;

    assert_non_null(listing);
    for (struct dirent *entry; listing && (entry = readdir(listing));) {
        if (entry->d_name[0] == '.')
            continue;
        count++;
        if (allocated_bytes)
            *allocated_bytes += image_allocated_bytes(scratch_text("%s/%s", folder, entry->d_name));
    }
    if (listing)
        closedir(listing);
    return count;
}
