# shellcheck shell=bash
# A file system is cloned from one array to another by the stock EXTENDED COPY clients.

a_file_system_is_made() {
    modprobe ext4
    mkdir "$SCRATCH/mount"
    mkfs.ext4 -q -F -O ^has_journal "$LUN1"
    mount "$LUN1" "$SCRATCH/mount"
    pattern_create "$SCRATCH/mount/file" $((3 * MIB + 5)) 7
    umount "$SCRATCH/mount"
    e2fsck -fn "$(get disk1.path)"
}

# the_clone_mounts DISK DEVICE COMMAND...
the_clone_mounts() {
    assert_status 0 "${@:3}"
    cmp "$(get disk1.path)" "$(get "$1.path")"
    blockdev --flushbufs "$2"
    mount -o ro "$2" "$SCRATCH/mount"
    assert_image_pattern "$SCRATCH/mount/file" 0 $((3 * MIB + 5)) 7 0
    umount "$SCRATCH/mount"
}

check "a file system is made on a LUN" a_file_system_is_made
check "sg_xcopy clones it to another array" the_clone_mounts disk2 "$LUN2" \
    sg_xcopy if="$LUN1" of="$LUN2" bs=512
check "ddpt --xcopy clones it to another array" the_clone_mounts disk3 "$LUN3" \
    ddpt --xcopy if="$LUN1" of="$LUN3" bs=512
