#!/usr/bin/env bash
# A snapshot's store on real file systems that fill up and fail.
[[ ${XCOPYD_UNSHARED:-} ]] || XCOPYD_UNSHARED=1 exec unshare --mount bash "$0"
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
mkdir small store
mount -t tmpfs -o size=4M none small
at_exit "umount --lazy '$SCRATCH/small'"
pattern_create "$SCRATCH/new.img" $((8 * MIB)) 2

# start NAME FOLDER
start() {
    pattern_create "$SCRATCH/disk.img" $((8 * MIB)) 1
    xcopyd_start "$1" "[daemon]
snapshot_dir = $SCRATCH/$2
[lun 1]
device = $SCRATCH/disk.img"
    assert_status 0 ctl "$1" snapshot create a lun:1
}

leaves_a_reserve() {
    start full small
    # 4,032 KiB would fit, but for the twentieth that stays free.
    assert_status 0 ctl full copy --length 4032K new.img lun:1
    assert_status 1 ctl full copy lun:1@a read.img
    assert_contains "$RUN_ERR" "No space left"
    cmp -n $((4032 * 1024)) new.img disk.img
    xcopyd_stop full
}

# The file system believes that it has room, as on a thin volume whose pool is full.
notices_a_failed_write_back() {
    truncate -s 64M small/thin.img
    mkfs.ext4 -q -O ^has_journal -b 4096 -N 32 small/thin.img
    fallocate --length 1M small/thin.img # so that only data is lost
    # Without dioread_lock, some kernels fail the read by themselves.
    mount -o loop,errors=continue,dioread_lock small/thin.img store
    at_exit "umount --lazy '$SCRATCH/store'"
    start thin store
    assert_status 0 ctl thin copy new.img lun:1
    run sync --file-system store
    mount -o remount,size=64M small # or reading would fail by itself
    dd if="$(echo store/xcopyd-*)" iflag=nocache count=0 status=none
    assert_status 1 ctl thin copy lun:1@a read.img
    assert_contains "$RUN_ERR" "its file cannot be read"
    xcopyd_stop thin
}

check "a store leaves some of its file system free" leaves_a_reserve
check "data that the kernel could not write back is never read as zeros" notices_a_failed_write_back
