/* Faults during real backups. In each round a host changes a LUN by every kind of write, a backup
 * starts, the host writes again, and a fault strikes. The backup must end as an image that the LUN
 * really had: the one at its start or, if a crash has lost its snapshot, the one at the crash. */
#include "tests/integration/snapshots/rig.h"
#include "tests/integration/tokens/token_cdbs.h"
#include "tests/lib/fakes/dice.h"
#include "tests/lib/proxy/proxy.h"

#include <inttypes.h>

#define SIZE (16 * MIB)
#define MOST_BLOCKS 300
#define USUAL_FAULTS 8

enum write_kind {
    BY_WRITE,
    BY_WRITE_SAME,
    BY_UNMAP,
    BY_COMPARE_AND_WRITE,
    BY_XPWRITE,
    BY_EXTENDED_COPY,
    BY_TOKEN,
    BY_JOB, /* which names the disk by its URL */
    WRITE_KINDS
};

enum backup_fault {
    KILL_DAEMON,
    STOP_DAEMON,
    CUT_LINK,
    KILL_ARRAY,
    FREEZE_ARRAY,
    CANCEL_JOB,
    DELETE_SNAPSHOT,
    WIPE_DESTINATION,
    BACKUP_FAULTS
};

static struct dice dice;
static struct tgt *tgt;
static struct proxy *proxy;
static struct xcopyd *xcopyd;
static struct initiator *host;
static struct disk disk, other;
static const char *path;
static uint8_t frozen[SIZE], found[SIZE], data[MOST_BLOCKS * BLOCK];

static const char *number(uint64_t value)
{
    return scratch_text("%" PRIu64, value);
}

static void copy_in(enum write_kind kind, uint64_t lba, uint32_t blocks)
{
    uint64_t from = dice_below(&dice, other.size / BLOCK - blocks);

    if (kind == BY_EXTENDED_COPY)
        assert_scsi_good(host_copy(host, 0, host_cscd(host, 2, BLOCK), host_cscd(host, 1, BLOCK),
                                   blocks, from, lba));
    else if (kind == BY_TOKEN)
        assert_scsi_good(host_run(host, write_using(make_token(host, 2, RANGES({ from, blocks })),
                                                    0, 1, DEL_TKN, RANGES({ lba, blocks }))));
    else
        XCOPYCTL_OK(xcopyd, "copy", "lun:2", disk.url, "--source-offset", number(from * BLOCK),
                    "--destination-offset", number(lba * BLOCK), "--length",
                    number(blocks * BLOCK));
    memcpy(model_at(&disk, lba), model_at(&other, from), blocks * BLOCK);
}

static void write_by(enum write_kind kind)
{
    uint32_t blocks = 1 + (uint32_t)dice_below(&dice, MOST_BLOCKS);
    uint64_t lba = dice_below(&dice, SIZE / BLOCK - blocks);
    uint8_t *model = model_at(&disk, lba);
    size_t len = blocks * BLOCK;
    const uint8_t list[24] = { 0, 22, 0, 16, [8] = BE64(lba), BE32(blocks) };

    pattern_fill(data, sizeof(data), (uint32_t)dice_next(&dice) | 1, 0);
    if (kind == BY_WRITE) {
        assert_scsi_good(RUN(host, 1, WRITE_16(lba, blocks), OUT(memcpy(model, data, len), len)));
    } else if (kind == BY_WRITE_SAME) {
        assert_scsi_good(RUN(host, 1, CDB(0x93, 0, BE64(lba), BE32(blocks)), OUT(data, BLOCK)));
        for (size_t at = 0; at < len; at += BLOCK)
            memcpy(model + at, data, BLOCK);
    } else if (kind == BY_UNMAP) {
        assert_scsi_good(RUN(host, 1, CDB(0x42, [8] = sizeof(list)), OUT(list, sizeof(list))));
        image_read(disk.path, lba * BLOCK, model, len); /* the array decides what that leaves */
    } else if (kind == BY_COMPARE_AND_WRITE) {
        memcpy(data, model, BLOCK);
        assert_scsi_good(RUN(host, 1, CDB(0x89, 0, BE64(lba), BE32(1)), OUT(data, 2 * BLOCK)));
        memcpy(model, data + BLOCK, BLOCK);
    } else if (kind == BY_XPWRITE) {
        assert_scsi_good(RUN(host, 1, CDB(0x51, 0, BE32(lba), 0, BE16(blocks)), OUT(data, len)));
        for (size_t i = 0; i < len; i++)
            model[i] ^= data[i];
    } else {
        copy_in(kind, lba, blocks);
    }
}

static void write_every_kind(void)
{
    for (enum write_kind kind = 0; kind < WRITE_KINDS; kind++)
        write_by(kind);
}

static void strike(enum backup_fault fault, const char *id)
{
    if (fault == KILL_DAEMON)
        xcopyd_kill(xcopyd);
    if (fault == KILL_DAEMON || fault == STOP_DAEMON) {
        initiator_close(host);
        xcopyd_restart(xcopyd);
        host = host_login(xcopyd, NULL);
    } else if (fault == CUT_LINK) {
        proxy_cut(proxy);
    } else if (fault == KILL_ARRAY) {
        tgt_restart(tgt);
    } else if (fault == FREEZE_ARRAY) {
        tgt_freeze(tgt);
        usleep((useconds_t)dice_up_to(&dice, 100000));
        tgt_thaw(tgt);
    } else if (fault == DELETE_SNAPSHOT) {
        XCOPYCTL(xcopyd, "snapshot", "delete", scratch_text("backup-%s", id));
    } else {
        XCOPYCTL(xcopyd, "cancel", id);
    }
    if (fault == WIPE_DESTINATION)
        assert_int_equal(truncate(path, 0) | truncate(path, SIZE), 0);
}

/* Returns whether it copied less than all. */
static bool run_round(enum backup_fault fault)
{
    WAIT_UNTIL(host_is_ready(host, 1));
    write_every_kind();
    memcpy(frozen, disk.model, SIZE);

    const char *id = dice_one_in(&dice, 4)
                         ? DETACH(xcopyd, "backup", "--verify", "--rate", "64K", "lun:1", path)
                         : DETACH(xcopyd, "backup", "--rate", "64K", "lun:1", path);

    write_every_kind();
    strike(fault, id);
    XCOPYCTL(xcopyd, "resume", id, "--rate", "10G"); /* it may have ended */

    const char *ending = XCOPYCTL(xcopyd, "wait", "--json", id).out;
    json_t *job = parse_json(ending);
    bool is_cancelled = fault == CANCEL_JOB || fault == WIPE_DESTINATION;

    assert_lacks(ending, "differed at"); /* --verify would mend a change that was missed */
    if (is_cancelled)
        job = XCOPYCTL_JSON(xcopyd, "backup", "lun:1", path);
    assert_string_equal(json_text_at(job, "state"), "done");
    image_read(path, 0, found, SIZE);
    /* The job's source names the snapshot that it ended with. */
    assert_same_bytes(found,
                      strcmp(json_text_at(job, "source"), scratch_text("lun:1@backup-%s", id)) ==
                                  0 &&
                              (fault != DELETE_SNAPSHOT || memcmp(found, frozen, SIZE) == 0)
                          ? frozen
                          : disk.model,
                      SIZE);
    assert_disk(&disk);
    WAIT_UNTIL(count_files(default_snapshot_dir(xcopyd), NULL) == 0);
    return json_flag_at(job, "incremental");
}

static void a_backup_is_an_image_that_the_lun_had(void **state)
{
    (void)state;
    uint64_t count = env_number("XCOPYD_SOAK_FAULTS", USUAL_FAULTS), increments = 0;

    dice = (struct dice){ env_number("XCOPYD_SEED", 1) };
    tgt = tgt_start(NULL);
    proxy = proxy_start(tgt->portal, 0);

    struct tgt_lun lun =
        tgt_add_disk(tgt, (struct tgt_disk){ .size_bytes = SIZE, .seed = 1, .thin = true });

    disk = disk_adopt(lun.path, scratch_text("iscsi://%s/%s/1", proxy_portal(proxy), tgt->name), 1,
                      BLOCK);
    other = disk_in_file(2, MIB, BLOCK, 2);
    path = scratch_path("backup.img");
    xcopyd = xcopyd_start("[lun 1]\ndevice = %s\n[lun 2]\ndevice = %s\n", disk.url, other.path);
    host = host_login(xcopyd, NULL);
    XCOPYCTL_OK(xcopyd, "backup", "lun:1", path);
    for (uint64_t i = 0; i < count; i++)
        increments += run_round(
            (enum backup_fault)(i < BACKUP_FAULTS ? i : dice_below(&dice, BACKUP_FAULTS)));
    print_message("%" PRIu64 " faults; %" PRIu64 " backups copied only the changes\n", count,
                  increments);
    assert_true(2 * increments >= count);
    assert_int_equal(json_array_size(XCOPYCTL_JSON(xcopyd, "snapshot", "list")), 1);
    initiator_close(host);
    xcopyd_stop(xcopyd);
    proxy_stop(proxy);
}

int main(void)
{
    const struct CMUnitTest tests[] = { cmocka_unit_test(a_backup_is_an_image_that_the_lun_had) };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
