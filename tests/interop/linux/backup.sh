# shellcheck shell=bash
# A mounted ext4 LUN is backed up under load, to a file and by EXTENDED COPY to a tape. Both are
# restored and checked. It has a daemon of its own, whose LUN 9 is a snapshot of LUN 1.

live=$SCRATCH/live
live_blocks=$((8 * MIB / 512))

keep_writing() {
    local round=0
    until [[ -e $SCRATCH/enough ]]; do
        dd if=/dev/urandom of="$live/busy$((round++ % 4))" bs=64K count=2 conv=fsync status=none
    done
}

a_mounted_lun_is_under_load() {
    modprobe ext4
    tgt_add_disk alpha busy size=$((live_blocks * 512))
    tgt_add_disk beta restored size=$((live_blocks * 512)) seed=5
    tgt_start vault
    tgt_add_tape vault cartridge 16
    xcopyd_start keeper "[array loopback]
network = 127.0.0.1/32
[lun 1]
device = $(get busy.url)
[lun 9]
device = lun:1@tape"
    kernel_login "$(get keeper.name)" "$(get keeper.port)"
    keeper=$(device "$(get keeper.name)" 0 scsi_generic)
    mkdir "$live"
    mkfs.ext4 -q -F "$(device "$(get keeper.name)" 1 block)"
    mount "$(device "$(get keeper.name)" 1 block)" "$live"
    keep_writing &
    writer=$!
}

# is_whole IMAGE: it passes fsck once its journal is replayed, and has the file that was synced.
is_whole() {
    run e2fsck -p -E journal_only "$1"
    assert_status 0 e2fsck -fn "$1"
    debugfs -R "dump kept $SCRATCH/kept" "$1" 2>/dev/null
    assert_image_pattern "$SCRATCH/kept" 0 "$MIB" 41 0
    rm "$SCRATCH/kept"
}

a_backup_and_an_increment_go_to_a_file() {
    ctl keeper backup lun:1 "$SCRATCH/live.img"
    pattern_create "$live/kept" "$MIB" 41
    sync "$live/kept"
    assert_contains "$(ctl keeper backup --json lun:1 "$SCRATCH/live.img")" '"incremental": true'
    ctl keeper copy --yes "$SCRATCH/live.img" "$(get restored.url)"
    is_whole "$(get restored.path)"
}

# with_tape DISK_CSCD SEGMENTS: the disk is descriptor 0, and the tape 1.
with_tape() { extended_copy "$keeper" "$1 $(alias_cscd 1 2 "$(get cartridge.lun)" 0)" "$2"; }

a_frozen_file_system_goes_to_tape() {
    local record
    record="$(be 4 65536) $(be 4 $live_blocks) $(zeros 8)"
    fsfreeze --freeze "$live"
    ctl keeper snapshot create tape lun:1
    fsfreeze --unfreeze "$live"
    wait_until sg_turs "$keeper" &>/dev/null
    change_aliases "$keeper" "$(alias_entry 1 "$(get keeper.name)" "$(get keeper.port)")" \
        "$(alias_entry 2 "$(get vault.name)" "$(get vault.port)")" \
        "$(alias_entry 3 "$(get beta.name)" "$(get beta.port)")"
    with_tape "$(alias_cscd 0 1 9 512)" "00000014 0000 0001 $record 10000008 0000 0001 00000001"
    touch "$SCRATCH/enough"
    wait "$writer"
    umount "$live"

    kernel_login "$(get vault.name)" "$(get vault.port)"
    sg_turs "$(device "$(get vault.name)" 1 scsi_generic)" &>/dev/null || true
    sg_raw "$(device "$(get vault.name)" 1 scsi_generic)" 01 00 00 00 00 00
    pattern_create "$(get restored.path)" $((live_blocks * 512)) 6
    with_tape "$(alias_cscd 0 3 "$(get restored.lun)" 512)" "01000014 0001 0000 $record"
    assert_status 0 e2fsck -fn "$(get restored.path)"
    ctl keeper compare lun:1@tape "$(get restored.url)"
    assert_status 1 cmp -s "$(get busy.path)" "$(get restored.path)"
    is_whole "$(get restored.path)"
    xcopyd_stop keeper
}

check "a file system on a LUN is kept busy" a_mounted_lun_is_under_load
check "its backup to a file is restored, and passes fsck" a_backup_and_an_increment_go_to_a_file
check "its snapshot goes to tape and back, and passes fsck" a_frozen_file_system_goes_to_tape
