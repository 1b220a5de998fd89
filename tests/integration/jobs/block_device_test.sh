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

check "a block device is written" block_device_is_written
check "a mounted destination is refused, also by its backing file" mounted_destination_is_refused
