/* A disk's file, with a model in memory of what it should hold. A test changes the model as its
 * commands should change the disk, and then compares the two. */
#pragma once

#include "tests/lib/fixtures/fixtures.h"

struct disk {
    const char *path, *url;
    uint16_t lun; /* on its array, or on the daemon if a test exports it */
    uint32_t block_len;
    size_t size;
    uint8_t *model; /* what the file should hold */
};

/* For an existing file, whose present content becomes the model. */
struct disk disk_adopt(const char *path, const char *url, unsigned lun, uint32_t block_len);
/* These two create the disk, with pattern @seed. */
struct disk disk_on_tgt(struct tgt *tgt, size_t size, uint32_t block_len, uint32_t seed);
struct disk disk_in_file(unsigned lun, size_t size, uint32_t block_len, uint32_t seed);
uint8_t *model_at(const struct disk *disk, uint64_t lba);
void assert_same_bytes(const uint8_t *got, const uint8_t *wanted, size_t len);

/* The whole disk, so that a stray write shows too. */
void assert_disk(const struct disk *disk);

/* For a disk whose content a test has left undefined. */
void disk_restore(const struct disk *disk);

/* Bytes that no earlier call has returned. They last as long as the program. */
uint8_t *fresh_data(size_t len);
