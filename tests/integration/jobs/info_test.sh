#!/usr/bin/env bash
# discover and info, against tgt, through the daemon and without it.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
# shellcheck source=tests/integration/jobs/disk_images.sh
source "$XCOPYD_SOURCE/tests/integration/jobs/disk_images.sh"

cd "$SCRATCH"
gpt_image gpt.img
ext4_image ext4.img 16M $'da\x1bta'
truncate -s 64M thin.img
pattern_write "$SCRATCH/thin.img" $((8 * MIB)) $((2 * MIB)) 1
tgt_start alpha
tgt_add_disk alpha parted path="$SCRATCH/gpt.img"
tgt_add_disk alpha formatted path="$SCRATCH/ext4.img" read_only=1
tgt_add_disk alpha thin path="$SCRATCH/thin.img" thin=1 block_len=4096
tgt_add_tape alpha tape 8
tgt_start locked chap_user=me chap_secret=the-long-secret
tgt_add_disk locked hidden size=$MIB seed=2
xcopyd_start d "[array alpha]
portal = $(get alpha.portal)
[lun 1]
device = $(get parted.url)"

alone() { xcopyctl --control "$SCRATCH/no-daemon" "$@"; }
field() { jq -c "$1" <<<"$RUN_OUT"; }

discover_lists_every_lun() {
    assert_status 0 "$@" discover "$(get alpha.portal)"
    assert_matches "$RUN_OUT" "^$(get parted.url) +32.0 MiB +512 +IET VIRTUAL-DISK +gpt with 2 \
partitions \\(ext4 \"root\", swap\\)$"
    assert_matches "$RUN_OUT" "^$(get thin.url) +64.0 MiB +4096 .* nothing known$"
    assert_matches "$RUN_OUT" "^$(get tape.url) .*\\(tape\\)$"
    assert_contains "$RUN_OUT" 'ext4 "da\x1bta"'
    assert_matches "$RUN_OUT" '^Asked as iqn\.'
    assert_status 0 "$@" discover "localhost:$(get alpha.port)" --json
    assert_equal "$(field 'map([.bytes, .block_size, .contents])')" \
        '[[33554432,512,["gpt","ext4","swap"]],[16777216,512,["ext4"]],[67108864,4096,[]]]'
    assert_status 0 "$@" info "$(jq -r '.[0].device' <<<"$RUN_OUT")"
}

discover_takes_a_login() {
    local portal
    portal=$(get locked.portal)
    assert_status 1 ctl d discover "$portal"
    assert_contains "$RUN_ERR" "no [array] covers $portal"
    assert_status 1 ctl d discover "$portal" --standalone
    assert_status 0 ctl d discover "$portal" --json --initiator iqn.2026-12.org.example:me \
        --chap-user me --chap-secret-file <(echo the-long-secret)
    assert_equal "$(field 'map([.device, .initiator])')" \
        "[[\"$(get hidden.url)\",\"iqn.2026-12.org.example:me\"]]"
    assert_status 1 alone discover "127.0.0.1:$(free_port)"
    assert_status 2 alone discover me%hunter2@127.0.0.1
    assert_lacks "$RUN_ERR" hunter2
}

info_describes_each_kind() {
    assert_status 0 "$@" info --json "$(get thin.url)"
    assert_equal "$(field '[.bytes, .block_size, .thin, .allocated_bytes, .read_only, .contents]')" \
        '[67108864,4096,true,2097152,false,[]]'
    assert_matches "$(field .designators)" 'naa\.6'
    assert_status 0 "$@" info --json "$(get formatted.url)"
    assert_equal "$(field '[.read_only, .thin, .contents]')" '[true,false,["ext4"]]'
    assert_status 0 "$@" info --json thin.img
    assert_equal "$(field '[.device, .read_only, .allocated_bytes]')" \
        "[\"$SCRATCH/thin.img\",false,2097152]"
    assert_status 0 "$@" info gpt.img
    assert_matches "$RUN_OUT" '^1 +1.0 MiB +16.0 MiB +first +ext4 "root"$'
    assert_status 1 "$@" info absent.img
    [[ ! -e absent.img ]]
}

info_knows_exports_and_jobs() {
    local id name
    id=$(ctl d copy lun:1 slow.img --rate 1K --detach)
    for name in lun:1 "$(get parted.url)"; do
        assert_status 0 ctl d info --json "$name"
        assert_equal "$(field '[.exported_as, .jobs]')" \
            "[[\"lun:1\"],[{\"id\":$id,\"role\":\"source\"}]]"
    done
    assert_status 0 ctl d info slow.img
    assert_matches "$RUN_OUT" "^in jobs +$id \\(as its destination\\)$"
    ctl d cancel "$id"
    assert_status 1 alone info lun:1
    assert_contains "$RUN_ERR" "only the daemon can find lun:1"
}

# put PATH AT BYTES
put() { printf '%b' "$3" | dd of="$1" bs=1 seek="$2" conv=notrunc status=none; }

# Neither is near an end of the disk, so each is found only by following a pointer.
far_structures_are_fetched() {
    truncate -s 4G dos.img ntfs.img
    printf ',100M\n,,E\n,500M\n,500M\n,500M\n' | sfdisk -q dos.img
    mkfs.ext4 -qF -L last -E offset=$(($(sfdisk -J dos.img |
        jq '.partitiontable.partitions[-1].start') * 512)) dos.img 8M
    assert_status 0 alone info dos.img
    assert_matches "$RUN_OUT" '^7 .* ext4 "last"$'

    # A boot sector with clusters of 4 KiB and the MFT at 3 GiB, and the two records that count.
    put ntfs.img 0 '\xeb\x52\x90NTFS    \x00\x02\x08'
    put ntfs.img 40 '\xff\xff\x7f\0\0\0\0\0\0\0\x0c\0\0\0\0\0\x02\0\0\0\0\0\0\0\xf6\0\0\0\x01'
    put ntfs.img $((3 * GIB)) FILE
    put ntfs.img $((3 * GIB + 3 * KIB)) FILE
    assert_equal "$(blkid -po value -s TYPE ntfs.img)" ntfs
    assert_status 0 alone info --json ntfs.img
    assert_equal "$(field .contents)" '["ntfs"]'
}

# Just the headers. That of this RAID format lies at the end of the disk.
volume_managers_are_found() {
    local name at slot
    truncate -s 64M linux_raid_member LVM2_member crypto_LUKS
    put linux_raid_member $((64 * MIB - 64 * KIB)) '\xfc\x4e\x2b\xa9\0\0\0\0\x5a'
    put LVM2_member 512 'LABELONE\x01\0\0\0\0\0\0\0\0\0\0\0\x20\0\0\0LVM2 001'
    put crypto_LUKS 0 'LUKS\xba\xbe\0\x01'
    # A young pool, on a disk whose size is no multiple of a label's.
    truncate -s $((64 * MIB + 192 * KIB)) zfs_member
    for at in 0 256 $((63 * KIB + 512)) $((63 * KIB + 768)); do
        for slot in 4 5 6 7; do put zfs_member $(((at + 128 + slot) * KIB)) '\x0c\xb1\xba'; done
    done
    assert_equal "$(blkid -po value -s TYPE zfs_member)" zfs_member
    for name in linux_raid_member LVM2_member crypto_LUKS zfs_member; do
        assert_status 0 ctl d info --json $name
        assert_equal "$(field .contents)" "[\"$name\"]"
    done
}

bytes_read_by() { awk '$1 == "rchar:" { print $2 }' "/proc/$(get "$1.pid")/io"; }

only_a_little_is_read() {
    local before
    before=$(bytes_read_by alpha)
    assert_status 0 alone info "$(get formatted.url)"
    (($(bytes_read_by alpha) - before < MIB))
}

a_hung_array_is_given_up() {
    child_freeze alpha
    assert_status 1 ctl d info --timeout 1 "$(get formatted.url)"
    assert_contains "$RUN_ERR" "did not answer in time"
    child_kill alpha
}

the_daemon_has_no_libblkid() {
    assert_contains "$(ldd "$XCOPYD_BUILD/daemon/xcopyctl")" libblkid
    assert_lacks "$(ldd "$XCOPYD_BUILD/daemon/xcopyd")" libblkid
}

check "discover through the daemon" discover_lists_every_lun ctl d
check "discover with no daemon" discover_lists_every_lun alone
check "discover takes a login" discover_takes_a_login
check "info through the daemon" info_describes_each_kind ctl d
check "info with no daemon" info_describes_each_kind alone
check "info knows exports and jobs" info_knows_exports_and_jobs
check "far structures are fetched" far_structures_are_fetched
check "volume managers are found" volume_managers_are_found
check "only a little is read" only_a_little_is_read
check "the daemon has no libblkid" the_daemon_has_no_libblkid
check "a hung array is given up" a_hung_array_is_given_up
xcopyd_stop d
