#include "tests/lib/host/disk_model.h"

#include <string.h>

struct disk disk_adopt(const char *path, const char *url, unsigned lun, uint32_t block_len)
{
    struct disk disk = { path, url, (uint16_t)lun, block_len, image_size(path), NULL };

    disk.model = scratch_alloc(disk.size);
    image_read(path, 0, disk.model, disk.size);
    return disk;
}

struct disk disk_on_tgt(struct tgt *tgt, size_t size, uint32_t block_len, uint32_t seed)
{
    struct tgt_lun lun = tgt_add_disk(
        tgt, (struct tgt_disk){ .size_bytes = size, .seed = seed, .block_len = block_len });

    return disk_adopt(lun.path, lun.url, lun.number, block_len);
}

struct disk disk_in_file(unsigned lun, size_t size, uint32_t block_len, uint32_t seed)
{
    const char *path = scratch_path("disk-%u.img", seed);

    pattern_create(path, size, seed);
    return disk_adopt(path, path, lun, block_len);
}

uint8_t *model_at(const struct disk *disk, uint64_t lba)
{
    return disk->model + lba * disk->block_len;
}

void assert_same_bytes(const uint8_t *got, const uint8_t *wanted, size_t len)
{
    if (memcmp(got, wanted, len) == 0)
        return;
    size_t at = 0;
    while (got[at] == wanted[at])
        at++;
    fail_msg("byte %zu of %zu is %02x, not %02x", at, len, got[at], wanted[at]);
}

void assert_disk(const struct disk *disk)
{
    static uint8_t piece[256 * KIB];

    for (size_t at = 0; at < disk->size; at += sizeof(piece)) {
        size_t len = min_u64(sizeof(piece), disk->size - at);
        image_read(disk->path, at, piece, len);
        if (memcmp(piece, disk->model + at, len) != 0)
            print_error("%s, from byte %zu:\n", disk->path, at);
        assert_same_bytes(piece, disk->model + at, len);
    }
}

void disk_restore(const struct disk *disk)
{
    image_write(disk->path, 0, disk->model, disk->size);
}

uint8_t *fresh_data(size_t len)
{
    static uint32_t seed = 1000;
    uint8_t *data = scratch_alloc(len);

    pattern_fill(data, len, ++seed, 0);
    return data;
}
