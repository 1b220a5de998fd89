#!/usr/bin/env bash
# What keeps a slip from destroying a disk: --dry-run, the question, the warnings and the names.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
# shellcheck source=tests/integration/jobs/disk_images.sh
source "$XCOPYD_SOURCE/tests/integration/jobs/disk_images.sh"

cd "$SCRATCH"
pattern_create "$SCRATCH/source.img" $((2 * MIB)) 1
gpt_image gpt.img
ext4_image precious.img 8M precious
cp precious.img used.img
tgt_start alpha
tgt_add_disk alpha used path="$SCRATCH/used.img"
tgt_add_disk alpha large size=$((40 * MIB))
tgt_add_disk alpha native size=$((32 * MIB)) block_len=4096
used=$(get used.url)
xcopyd_start d "[array alpha]
portal = $(get alpha.portal)
[array local]
network = 127.0.0.1/32"
daemon=--config=$(get d.config)

field() { jq -c "$1" <<<"$RUN_OUT"; }
restore() { dd if=precious.img of=used.img conv=notrunc status=none; }
was_overwritten() { cmp -n $((2 * MIB)) source.img used.img && restore; }

# on_terminal KEYS ARGUMENT...: script(1) waits two seconds for keys that are not read.
on_terminal() {
    printf '%b' "$1" >keys
    script -qefc "$(printf '%q ' "$XCOPYD_BUILD/daemon/xcopyctl" "${@:2}")" /dev/null <keys
}

dry_run_changes_nothing() {
    assert_status 0 xcopyctl "$1" copy --dry-run source.img "$used"
    assert_matches "$RUN_OUT" "^source +$SCRATCH/source.img$"
    assert_matches "$RUN_OUT" '^holds {10}ext4 "precious"$'
    assert_matches "$RUN_OUT" '^copy +2.0 MiB \(2097152 bytes\)'
    assert_matches "$RUN_OUT" '^method {9}read and write$'
    assert_matches "$RUN_OUT" '^warning +the destination .* holds ext4'
    cmp precious.img used.img
    assert_status 0 xcopyctl "$1" copy --dry-run --json "$used" new.img --length 1M
    assert_equal "$(field '[.bytes_total, .warnings, .source_disks[0].contents]')" \
        '[1048576,[],["ext4"]]'
    [[ ! -e new.img ]]
    assert_status 1 xcopyctl "$1" copy --dry-run source.img absent/new.img
    assert_contains "$RUN_ERR" "cannot create $SCRATCH/absent/new.img"
    assert_status 1 xcopyctl "$1" copy --dry-run gpt.img "$used"
    assert_contains "$RUN_ERR" "too small"
    assert_status 1 xcopyctl "$1" copy --dry-run source.img no-folder/new.img
    assert_contains "$RUN_ERR" "cannot create"
}

dry_runs_leave_no_job() { assert_equal "$(ctl d jobs --json)" '[]'; }

a_terminal_is_asked() {
    local answer
    for answer in 'n\n' '\n'; do
        assert_status 1 on_terminal "$answer" "$1" copy source.img "$used"
        assert_contains "$RUN_OUT" 'holds ext4 "precious"'
        assert_contains "$RUN_OUT" '(y/N)'
        cmp precious.img used.img
    done
    : >empty.map
    assert_status 1 on_terminal 'n\n' "$1" copy --salvage empty.map source.img "$used"
    assert_contains "$RUN_OUT" '(y/N)'
    assert_status 1 on_terminal 'n\n' "$1" rebuild --from source.img "$used"
    assert_contains "$RUN_OUT" '(y/N)'
    assert_status 0 on_terminal 'y\n' "$1" copy source.img "$used"
    was_overwritten
    assert_status 0 on_terminal '' "$1" copy source.img "$used" --yes
    was_overwritten
    assert_status 1 on_terminal '' "$1" copy gpt.img "$used"
    assert_lacks "$RUN_OUT" '(y/N)'
    assert_status 0 on_terminal '' "$1" copy source.img "blank${#1}.img"
}

a_script_is_warned() {
    assert_status 1 xcopyctl "$1" copy --no-clobber source.img "$used"
    assert_contains "$RUN_ERR" 'holds ext4 "precious"'
    cmp precious.img used.img
    assert_status 0 xcopyctl "$1" copy --no-clobber source.img "$(get large.url)"
    assert_status 0 xcopyctl "$1" copy --json source.img "$used" <<<n
    assert_equal "$(grep -c 'warning: .* holds ext4 "precious"' <<<"$RUN_ERR")" 1
    assert_contains "$(field .warnings)" 'holds ext4'
    was_overwritten
}

via_is_guarded_too() {
    local via
    via=--via=$(get d.url)/0
    assert_status 1 xcopyctl copy "$via" --no-clobber "$(get large.url)" "$used" --length 2M
    assert_status 0 xcopyctl copy "$via" --dry-run --json "$(get large.url)" "$used" --length 2M
    assert_equal "$(field .bytes_total)" $((2 * MIB))
    cmp precious.img used.img
    assert_status 0 xcopyctl copy "$via" --json "$(get large.url)" "$used" --length 2M
    assert_contains "$(field .warnings)" 'holds ext4'
    was_overwritten
}

# The end of the disk cannot be read, but the copy does not go there.
a_failed_look_fails_no_copy() {
    truncate -s 8M shrunk.img
    tgt_add_disk alpha shrunk path="$SCRATCH/shrunk.img"
    truncate -s 4M shrunk.img
    assert_status 1 xcopyctl "$daemon" copy --no-clobber source.img "$(get shrunk.url)"
    assert_contains "$RUN_ERR" "it is unknown what"
    assert_status 0 xcopyctl "$daemon" copy source.img "$(get shrunk.url)"
    cmp -n $((2 * MIB)) source.img shrunk.img
}

# Without --persistent, qemu-nbd ends when its first client has gone.
serve_once() {
    rm -f "$1.pid"
    child_start "$1" qemu-nbd --format raw --bind 127.0.0.1 --port "$3" \
        --pid-file "$SCRATCH/$1.pid" "$SCRATCH/$2"
    wait_until test -s "$1.pid"
}

a_look_leaves_a_server_to_the_copy() {
    local from to
    from=$(free_port) to=$(free_port)
    cp precious.img served.img
    serve_once "from$from" source.img "$from"
    serve_once "to$to" served.img "$to"
    assert_status 0 on_terminal 'y\n' "$1" copy "nbd://127.0.0.1:$from" "nbd://127.0.0.1:$to"
    assert_contains "$RUN_OUT" 'holds ext4 "precious"'
    assert_equal "$(child_wait "from$from") $(child_wait "to$to")" '0 0'
    cmp -n $((2 * MIB)) source.img served.img
}

layouts_are_warned_of() {
    assert_status 0 xcopyctl "$daemon" copy --dry-run --json gpt.img "$(get native.url)"
    assert_matches "$(field .warnings)" '^\["the block size changes from 512 to 4096 .*GPT[^"]*"\]$'
    assert_status 0 xcopyctl "$daemon" copy --dry-run --json gpt.img "$(get large.url)"
    assert_contains "$(field .warnings)" "larger than the source's GPT expects (40.0 MiB, not 32.0"
    assert_status 0 xcopyctl "$daemon" copy --dry-run --json gpt.img same.img
    assert_equal "$(field .warnings)" '[]'
    local format
    for format in qcow2 vmdk vhdx gzip; do
        if [[ $format == gzip ]]; then
            gzip -c source.img >packed
        else
            qemu-img create -qf $format packed 1M
        fi
        assert_status 0 xcopyctl copy --standalone packed "as-$format"
        assert_contains "${RUN_ERR,,}" "looks like $format"
        cmp packed "as-$format"
    done
}

no_file_gets_a_disks_name() {
    local name meant
    while read -r name meant; do
        assert_status 1 xcopyctl copy --standalone source.img "$name"
        assert_contains "$RUN_ERR" "did you mean $meant?"
        [[ ! -e $name ]]
    done <<'CASES'
lun2 lun:2
sdb /dev/sdb
nvme0n1 /dev/nvme0n1
iqn.2026-12.org.example:a iscsi://HOST/iqn.2026-12.org.example:a/LUN
wwn-0x5000c500a1b2c3d4 /dev/disk/by-id/wwn-0x5000c500a1b2c3d4
ip-127.0.0.1:3260-iscsi-iqn.a:b-lun-1 /dev/disk/by-path/ip-127.0.0.1:3260-iscsi-iqn.a:b-lun-1
pci-0000:00:1f.2-ata-1 /dev/disk/by-path/pci-0000:00:1f.2-ata-1
CASES
    ln -s /dev/xcopyd-absent link
    assert_status 1 xcopyctl copy --standalone --dry-run source.img link
    assert_contains "$RUN_ERR" "there is no device link"
    for name in ./lun2 lun2 sdb.img sdcard; do
        assert_status 0 xcopyctl copy --standalone source.img $name
        cmp source.img $name
    done
}

rates_may_be_in_bits() {
    local rate meant
    while read -r rate meant; do
        assert_status 0 xcopyctl copy --standalone --dry-run source.img new.img --rate "$rate"
        assert_matches "$RUN_OUT" "^rate +$meant/s"
    done <<'CASES'
800Mbit 95.4 MiB
1Gbit/s 119.2 MiB
8Mibit 1.0 MiB
80Mb/s 80.0 MiB
CASES
    assert_contains "$RUN_ERR" "--rate 80Mb/s is read as bytes, 80.0 MiB/s"
}

for mode in --standalone "$daemon"; do
    check "a dry run changes nothing ${mode%=*}" dry_run_changes_nothing "$mode"
done
check "dry runs leave no job" dry_runs_leave_no_job
for mode in --standalone "$daemon"; do
    check "a terminal is asked ${mode%=*}" a_terminal_is_asked "$mode"
    check "a script is warned ${mode%=*}" a_script_is_warned "$mode"
    check "a look leaves a server to the copy ${mode%=*}" a_look_leaves_a_server_to_the_copy "$mode"
done
check "--via is guarded too" via_is_guarded_too
check "a failed look fails no copy" a_failed_look_fails_no_copy
check "layouts are warned of" layouts_are_warned_of
check "no file gets a disk's name" no_file_gets_a_disks_name
check "rates may be in bits" rates_may_be_in_bits
xcopyd_stop d
