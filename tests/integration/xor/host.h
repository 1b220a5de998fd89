/* A host's side of the XOR and token tests: sessions, and disks with a model of their content. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"
#include "tests/lib/initiator/initiator.h"

#include <stdlib.h>
#include <string.h>

#define HOST_NAME(suffix) "iqn.2026-12.org.example:" suffix

#define TMF_ABORT_TASK 1
#define TMF_ABORT_TASK_SET 2
#define TMF_LUN_RESET 5

struct disk {
    const char *path, *url;
    uint16_t lun; /* on its array, or on the daemon if a test exports it */
    uint32_t block_len;
    size_t size;
    uint8_t *model; /* what the file should hold */
};

static inline struct disk disk_adopt(const char *path, const char *url, unsigned lun,
                                     uint32_t block_len)
{
    struct disk disk = { path, url, (uint16_t)lun, block_len, image_size(path), NULL };

    disk.model = scratch_alloc(disk.size);
    image_read(path, 0, disk.model, disk.size);
    return disk;
}

static inline struct disk disk_on_tgt(struct tgt *tgt, size_t size, uint32_t block_len,
                                      uint32_t seed)
{
    struct tgt_lun lun = tgt_add_disk(
        tgt, (struct tgt_disk){ .size_bytes = size, .seed = seed, .block_len = block_len });

    return disk_adopt(lun.path, lun.url, lun.number, block_len);
}

static inline struct disk disk_in_file(unsigned lun, size_t size, uint32_t block_len, uint32_t seed)
{
    const char *path = scratch_path("disk-%u.img", seed);

    pattern_create(path, size, seed);
    return disk_adopt(path, path, lun, block_len);
}

static inline uint8_t *model_at(const struct disk *disk, uint64_t lba)
{
    return disk->model + lba * disk->block_len;
}

static inline void assert_same_bytes(const uint8_t *got, const uint8_t *wanted, size_t len)
{
    if (memcmp(got, wanted, len) == 0)
        return;
    size_t at = 0;
    while (got[at] == wanted[at])
        at++;
    fail_msg("byte %zu of %zu is %02x, not %02x", at, len, got[at], wanted[at]);
}

/* The whole disk, so that a stray write shows too. */
static inline void assert_disk(const struct disk *disk)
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

/* For a disk whose content a test has left undefined. */
static inline void disk_restore(const struct disk *disk)
{
    image_write(disk->path, 0, disk->model, disk->size);
}

static inline uint8_t *fresh_data(size_t len)
{
    static uint32_t seed = 1000;
    uint8_t *data = scratch_alloc(len);

    pattern_fill(data, len, ++seed, 0);
    return data;
}

static inline uint64_t random_below(uint64_t *state, uint64_t bound)
{
    *state = *state * 6364136223846793005U + 1442695040888963407U;
    return (*state >> 33) % bound;
}

static inline struct initiator *host_login(const struct xcopyd *daemon, const char *name)
{
    struct initiator *host = initiator_login(
        &(struct initiator_options){ .port = daemon->port, .target = daemon->name, .name = name });
    uint8_t luns[256];
    struct initiator_command report = { .cdb = { 0xa0, [8] = 1 }, .in = luns, .in_len = 256 };

    assert_scsi_good(initiator_run(host, &report));
    for (size_t at = 8; at < 8 + initiator_get(luns, 4); at += 8)
        initiator_clear_attentions(host, luns[at + 1]);
    return host;
}

static inline struct initiator_result host_run(struct initiator *host,
                                               struct initiator_command command)
{
    return initiator_run(host, &command);
}

static inline uint32_t host_send(struct initiator *host, struct initiator_command command)
{
    return initiator_send(host, &command);
}

static inline size_t host_read_vpd(struct initiator *host, uint16_t lun, uint8_t page, uint8_t *out,
                                   size_t size)
{
    struct initiator_command inquiry = { .lun = lun, .cdb = { 0x12, 1, page } };

    inquiry.in = out;
    inquiry.in_len = size;
    initiator_put(inquiry.cdb + 3, 2, size);
    struct initiator_result result = initiator_run(host, &inquiry);
    assert_scsi_good(result);
    return result.in_len;
}

/* An E4h descriptor for one of the daemon's own LUNs. */
static inline const uint8_t *cscd_of_lun(struct initiator *host, uint16_t lun)
{
    uint8_t page[255], *cscd = scratch_alloc(32);

    host_read_vpd(host, lun, 0x83, page, sizeof(page));
    cscd[0] = 0xe4;
    memcpy(cscd + 4, page + 4, 20);
    return cscd;
}

/* PERSISTENT RESERVE OUT. */
static inline void host_reserve_out(struct initiator *host, uint16_t lun, uint8_t action,
                                    uint8_t type, uint8_t key, uint8_t action_key)
{
    uint8_t list[24] = { [7] = key, [15] = action_key };
    struct initiator_command command = {
        .lun = lun, .cdb = { 0x5f, action, type, [8] = 24 }, .out = list, .out_len = 24
    };

    assert_scsi_good(initiator_run(host, &command));
}

#define WRITE_EXCLUSIVE 1
#define EXCLUSIVE_ACCESS 3

static inline void host_reserve(struct initiator *host, uint16_t lun, uint8_t type)
{
    host_reserve_out(host, lun, 0, 0, 0, 7);
    host_reserve_out(host, lun, 1, type, 7, 0);
}

static inline void host_unreserve(struct initiator *host, uint16_t lun)
{
    host_reserve_out(host, lun, 0, 0, 7, 0);
}

/* From fixed-format sense. */
static inline uint64_t sense_information(struct initiator_result result)
{
    assert_int_equal(result.sense[0], 0xf0);
    return initiator_get(result.sense + 3, 4);
}

static inline uint64_t sense_field_pointer(struct initiator_result result)
{
    assert_true(result.sense[15] & 0x80);
    return initiator_get(result.sense + 16, 2);
}

#define assert_scsi_points(scsi_result, key, code, byte)       \
    do {                                                       \
        struct initiator_result pointing = (scsi_result);      \
        assert_scsi_sense(pointing, key, code);                \
        assert_int_equal(sense_field_pointer(pointing), byte); \
    } while (0)
