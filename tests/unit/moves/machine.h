/* A simulated machine for one real LUN: disks with volatile caches, a state database, and a daemon
 * that can lose power between any two events. The linker puts the first two in place of the
 * resolver and of SQLite; see meson.build.
 *
 * A disk keeps one number for each sector, its tag. That is what the sector's first bytes hold, and
 * the rest are zeros. */
#pragma once

#include "copyengine/extents/extent_set.h"
#include "daemon/luns/lun_table.h"
#include "tests/lib/fakes/engine_rig.h"

#define SECTOR_BYTES (32 * KIB)
#define LUN_BLOCK_BYTES (2 * SECTOR_BYTES)
#define LUN_SECTORS 320
#define LUN_BYTES (LUN_SECTORS * SECTOR_BYTES)
#define SIMULATED_DISKS 2

struct simulated_disk {
    const char *name;
    uint32_t block_len, spare_sectors;
    bool thin, holes_read_zero, copies;
    uint32_t cache[LUN_SECTORS], medium[LUN_SECTORS]; /* what it reads as, and what is durable */

    bool gone, full;
    unsigned write_delay_ms; /* such a write cannot be cancelled, and lands late */
    int bad_sector;          /* until it is written; -1 for none */
    unsigned interruptions;
    uint64_t sectors_written, flushes, fua_writes;
};

struct stored_set {
    char name[64];
    bool holds[LUN_SECTORS];
};

struct machine {
    struct engine_rig rig;
    struct services services;
    struct lun *lun;
    bool is_off;
    struct simulated_disk disks[SIMULATED_DISKS];

    struct lun_record record; /* this and the next two are what is durable */
    struct stored_set sets[48];
    bool has_marker;
    bool database_fails;
    unsigned database_delay_ms;

    void (*booting)(void);  /* optional: the LUN is prepared */
    void (*crashing)(void); /* optional: the LUN is closed */
    void (*changed)(void);  /* optional: after each change to a disk or to what is durable */
};

extern struct machine machine;

/* Set up the disks between these two. The LUN's section names the first. */
void machine_init(uint64_t seed);
void machine_boot(void);
/* Ends the daemon with nothing more stored, and runs the loop dry. With @loses_power each sector of
 * each cache is kept or lost at random. */
void machine_crash(bool loses_power);
void machine_done(void);

void machine_run_for(uint64_t ms);
uint64_t machine_now_ms(void);
/* The disk that the database has as the LUN's. */
struct simulated_disk *machine_truth(void);
struct simulated_disk *machine_other_disk(void);
/* The write-intent log that a restart would find for @job; NULL if it would count as everything. */
const struct stored_set *machine_log(int64_t job);

/* A new device for the disk. */
struct device *disk_open(struct simulated_disk *disk);
/* Its array restarts: requests in flight fail, and the cache is lost at random. */
void disk_restart(struct simulated_disk *disk);
void sector_fill(uint8_t *sector, uint32_t tag);
uint32_t sector_tag(const uint8_t *sector);

/* For the machine's own files. */
void disks_crash(bool loses_power);
void database_crash(void);
struct stored_set stored_set_of(const char *name, const struct extent_set *set);
struct stored_set *database_find_set(const char *name);
void database_store_set(const struct stored_set *set);
/* Any other transaction. @on_commit is not called if it fails. */
void database_submit(void (*on_commit)(void *context), state_saved_fn *saved, void *context);
struct lun_record record_copy(const struct lun_record *record);
