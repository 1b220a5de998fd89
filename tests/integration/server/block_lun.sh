# shellcheck shell=bash
# A LUN on a real block device. It shares the guest of jobs/block_device_test.sh.

image=$SCRATCH/exported.img
pattern_create "$image" $((4 * MIB)) 1
pattern_create "$SCRATCH/fresh.img" "$MIB" 2
device=$(losetup --find --show --sector-size 4096 "$image")
configuration="[lun 1]
device = $device"
xcopyd_start exporter "$configuration"
url=$(get exporter.url)/1

has_size() { [[ $(iscsi-readcapacity16 --size "$url" 2>&1) == "$1" ]]; }

writes_reach_the_device() {
    assert_contains "$(iscsi-readcapacity16 "$url")" "LOGICAL BLOCK LENGTH IN BYTES:4096"
    qemu-img convert -n -t writeback -f raw -O raw "$SCRATCH/fresh.img" "$url"
    assert_image_copied "$image" 0 "$MIB" 2 0 1
}

a_reload_finds_the_new_size() {
    has_size $((4 * MIB))
    truncate --size 6M "$image"
    losetup --set-capacity "$device"
    xcopyd_reload exporter "$configuration"
    wait_until has_size $((6 * MIB))
}

stop_and_attach() {
    xcopyd_stop exporter
    losetup --detach "$device"
    wait_until losetup --sector-size 4096 "$device" "$1"
    xcopyd_restart exporter
}

another_disk_with_its_number_is_not_served() {
    pattern_create "$SCRATCH/stranger.img" $((6 * MIB)) 3
    stop_and_attach "$SCRATCH/stranger.img"
    assert_contains "$(xcopyd_log exporter)" "LUN 1 is not ready: $device is now another disk"
    assert_status 1 qemu-img convert -n -f raw -O raw "$SCRATCH/fresh.img" "$url"
    assert_image_pattern "$SCRATCH/stranger.img" 0 $((6 * MIB)) 3 0
    stop_and_attach "$image"
    has_size $((6 * MIB))
}

check "writes reach the device" writes_reach_the_device
check "a reload finds the new size" a_reload_finds_the_new_size
check "another disk with its number is not served" another_disk_with_its_number_is_not_served
xcopyd_stop exporter
