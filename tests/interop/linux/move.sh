# shellcheck shell=bash
# LUN 3 moves from tgt to LIO and on to an NBD export, under ext4, a verifying fio and a reservation.

move_mount=$SCRATCH/moving

# Each run writes the file anew and reads it back, past the page cache.
start_load() {
    # shellcheck disable=SC2016 # for the inner shell
    child_start load bash -ec 'for ((run = 1; ; run++)); do
        fio --name=load --directory="$1" --size=2M --bs=8k --rw=randwrite --direct=1 --fsync=16 \
            --ioengine=libaio --iodepth=4 --verify=crc32c --verify_backlog=32 --verify_fatal=1 \
            --verify_state_save=0 --randseed=$run --time_based --runtime=4 >/dev/null
        [[ ! -e $2 ]] || break
    done' load "$move_mount" "$SCRATCH/moved"
}

writes_done() { awk '{ print $5 }' "/sys/block/${LUN3##*/}/stat"; }
has_written_since() { (($(writes_done) > $1 + 20)); }
let_it_write() { wait_until has_written_since "$(writes_done)"; }

# move_to DEVICE STEP...
move_to() {
    local job step
    let_it_write
    job=$(ctl d move lun:3 "$1" --yes --json | sed -n 's/^  "id": \([0-9]*\).*/\1/p')
    for step in "${@:2}"; do
        let_it_write
        assert_status 0 ctl d "$step" "$job"
    done
}

# shellcheck disable=SC2154 # from kernel.sh
a_lun_in_use_moves_twice() {
    local port identity
    port=$(free_port)
    pattern_create "$SCRATCH/on-lio" "$DISK_BYTES" 51
    pattern_create "$SCRATCH/on-nbd" $((2 * DISK_BYTES)) 52
    # An initiator that LIO knows already gets a new LUN only while this is on.
    [[ ! -d $lio_group ]] || echo 1 >"$lio_group/attrib/generate_node_acls"
    LIO_FIRST_LUN=2 lio_export "$SCRATCH/on-lio"
    echo None >"$lio_group/param/DataDigest"
    nbdkit_start nbd "$port" file "$SCRATCH/on-nbd"
    sg_persist --out --register --param-sark=2a "$LUN3" >/dev/null
    sg_persist --out --reserve --param-rk=2a --prout-type=3 "$LUN3" >/dev/null
    identity=$(sg_vpd --page=di "$LUN3")
    modprobe ext4
    mkfs.ext4 -qF "$LUN3"
    mkdir "$move_mount"
    mount -o errors=remount-ro "$LUN3" "$move_mount"
    dmesg --clear
    start_load

    move_to "$LIO_URL/2" cutover revert cutover commit
    move_to "nbd://127.0.0.1:$port/" cutover commit
    let_it_write
    touch "$SCRATCH/moved"
    [[ $(child_wait load) == 0 ]] || fail "fio: $(<"$(get load.log)")"
    umount "$move_mount"
    assert_lacks "$(dmesg)" rror
    assert_equal "$(sg_vpd --page=di "$LUN3")" "$identity"
    assert_contains "$(sg_persist --read-reservation "$LUN3")" "Key=0x2a"
    assert_status 0 e2fsck -fn "$LUN3"
    cmp -n "$DISK_BYTES" "$LUN3" "$SCRATCH/on-nbd"
}

check "a LUN under ext4, fio and a reservation moves from tgt to LIO to NBD" a_lun_in_use_moves_twice
