#!/usr/bin/env bash
# Jobs on real block devices and a real mount, which only a guest can be relied on to offer.
[[ ${XCOPYD_IN_GUEST:-} ]] || exec "$XCOPYD_SOURCE/tests/lib/guest" "$0"
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
modprobe -a loop ext4
pattern_create "$SCRATCH/source.img" $MIB 1
pattern_create "$SCRATCH/backing.img" $((4 * MIB)) 2
device=$(losetup --find --show backing.img)

block_device_is_written() {
    assert_status 0 xcopyctl copy --standalone source.img "$device" --destination-offset 4K
    assert_image_copied "$SCRATCH/backing.img" 4096 $MIB 1 0 2
}

mounted_destination_is_refused() {
    mkfs.ext4 -q -F "$device"
    mkdir mounted
    mount -o ro "$device" mounted
    at_exit "umount mounted"
    local before
    before=$(cksum <backing.img)
    assert_status 1 xcopyctl copy --standalone source.img "$device"
    assert_contains "$RUN_ERR" "$device is mounted"
    assert_status 1 xcopyctl copy --standalone source.img backing.img
    assert_contains "$RUN_ERR" "is attached to $device"
    assert_equal "$(cksum <backing.img)" "$before"
}

# The kernel keeps a device's page cache for as long as something has it open.
frozen_source_is_not_read_from_its_cache() {
    mount -o remount,rw mounted
    for text in first second; do
        echo "the $text version" >mounted/file
        fsfreeze -f mounted
        cat "$device" >/dev/null
        run xcopyctl copy --standalone --verify "$device" frozen.img
        fsfreeze -u mounted
        assert_equal "$RUN_STATUS" 0
        assert_equal "$(debugfs -R 'cat file' frozen.img 2>/dev/null)" "the $text version"
    done
}

partition_overlaps_its_disk() {
    pattern_create "$SCRATCH/parted.img" $((4 * MIB)) 2
    local disk
    disk=$(losetup --find --show --partscan parted.img)
    addpart "$disk" 1 2048 2048
    addpart "$disk" 2 4096 2048
    assert_status 1 xcopyctl copy --standalone "${disk}p1" "$disk" --destination-offset 1536K
    assert_contains "$RUN_ERR" "the ranges overlap"
    assert_status 1 xcopyctl copy --standalone parted.img "${disk}p2" --source-offset 1536K --length 1M
    assert_contains "$RUN_ERR" "the ranges overlap"
    assert_status 0 xcopyctl copy --standalone "${disk}p1" "${disk}p2"
    assert_image_copied "$SCRATCH/parted.img" $((2 * MIB)) $MIB 2 $MIB 2
}

one_disk_as_a_loop_device_and_a_url() {
    tgt_start array
    tgt_add_disk array lun size=$((4 * MIB)) seed=1
    local loop
    loop=$(losetup --find --show "$(get lun.path)")
    exec {held}<"$loop"
    cat "$loop" >/dev/null
    assert_status 0 xcopyctl copy --standalone "$loop" "$(get lun.url)" --destination-offset 1M --length 3M
    assert_contains "$RUN_ERR" "may be the same disk"
    assert_image_copied "$(get lun.path)" $MIB $((3 * MIB)) 1 0 1
    assert_status 1 xcopyctl rebuild --standalone --from "$loop" --from parted.img "$(get lun.url)"
    assert_contains "$RUN_ERR" "may be the same disk"
    assert_image_copied "$(get lun.path)" $MIB $((3 * MIB)) 1 0 1
    exec {held}<&-
}

# As under ProcSubset=pid. Each start of the daemon might then follow a restart of the machine.
job_is_not_resumed_without_the_boot_id() {
    pattern_create "$SCRATCH/nameless.img" $MIB 2
    local loop id
    loop=$(losetup --find --show nameless.img)
    mount -t tmpfs none /proc/sys/kernel/random
    xcopyd_start d
    id=$(ctl d copy source.img "$loop" --rate 4K --detach)
    ctl d pause "$id"
    xcopyd_restart d
    run ctl d resume "$id"
    umount /proc/sys/kernel/random
    assert_status 1 ctl d wait "$id"
    assert_contains "$RUN_ERR" "it has no serial number"
    xcopyd_stop d
}

check "a block device is written" block_device_is_written
check "a mounted destination is refused, also by its backing file" mounted_destination_is_refused
check "a frozen source is not read from its page cache" frozen_source_is_not_read_from_its_cache
check "a partition overlaps its disk, and not its neighbour" partition_overlaps_its_disk
check "one disk as a loop device and as a URL loses nothing" one_disk_as_a_loop_device_and_a_url
check "a nameless device is not trusted without the boot ID" job_is_not_resumed_without_the_boot_id
