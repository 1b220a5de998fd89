#!/usr/bin/env bash
# --source-format and --destination-format. qemu-img says what an image holds.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
mkdir tmp
export TMPDIR=$SCRATCH/tmp
SIZE=$((96 * MIB))
pattern_create "$SCRATCH/disk.img" $SIZE 0
pattern_write "$SCRATCH/disk.img" $((41 * MIB)) $((2 * MIB)) 1

copy() { xcopyctl copy --standalone "$@"; }
servers() { pgrep -f "^qemu-nbd .*$TMPDIR" || true; }
is_clean() { [[ -z $(servers)$(ls tmp) ]]; }

refuses() {
    assert_status "$1" copy "${@:3}"
    assert_contains "$RUN_ERR" "$2"
    is_clean
}

each_format_goes_there_and_back() {
    for format in qcow2 vmdk vhdx vdi vpc; do
        copy --destination-format $format disk.img "disk.$format"
        qemu-img compare -q -f raw -F $format disk.img "disk.$format"
        (($(du -k "disk.$format" | cut -f1) < 32768)) || fail "the $format image is not thin"
        assert_equal "$(stat -c %a "disk.$format")" 600
        copy --source-format $format "disk.$format" "$format.img"
        cmp disk.img "$format.img"
    done
    is_clean
}

a_lun_becomes_an_image_and_a_range_of_it_changes() {
    tgt_start array
    tgt_add_disk array disk size=$((4 * MIB)) seed=2
    copy --verify --destination-format qcow2 "$(get disk.url)" lun.qcow2
    copy --source-format vmdk --destination-format qcow2 --destination-offset 1M --length 1M \
        disk.vmdk lun.qcow2
    qemu-img convert -f qcow2 lun.qcow2 lun.img
    assert_image_copied "$SCRATCH/lun.img" "$MIB" "$MIB" 0 0 2
    refuses 1 "--no-clobber is given" --no-clobber --destination-format qcow2 --length 1M disk.img lun.qcow2
    copy --dry-run --destination-format qcow2 disk.img dry.qcow2
    [[ ! -e dry.qcow2 ]]
    refuses 1 "lun.qcow2 is too small" --destination-format qcow2 disk.img lun.qcow2
}

a_name_stays_a_name() {
    local name
    pattern_create "$SCRATCH/small.img" 70000 3
    for name in 'a,b=c,,d' 'json:{"driver":"null-co"}' '-f' 'file:x y%20'; do
        run copy --json --destination-format qcow2 -- small.img "$name"
        assert_equal "$(jq -r '.state + " " + .destination' <<<"$RUN_OUT")" "done $SCRATCH/$name"
        rm -f named.img
        copy --source-format qcow2 --length 70000 -- "$name" named.img
        cmp small.img named.img
    done
}

no_format_is_guessed() {
    copy disk.qcow2 plain.img
    cmp disk.qcow2 plain.img
    copy --source-format raw --destination-format raw disk.qcow2 raw.img
    cmp disk.qcow2 raw.img
    refuses 1 "as vdi" --source-format vdi disk.qcow2 new.img
    refuses 1 "as qcow2" --destination-format qcow2 small.img vdi.img
    cmp disk.img vdi.img
    refuses 2 "is none of raw, qcow2" --source-format nbd disk.qcow2 new.img
    refuses 2 "only a file" --source-format qcow2 "$(get disk.url)" new.img
    refuses 1 "are one file" --source-format qcow2 disk.qcow2 ./disk.qcow2
    refuses 1 "beyond the end" --destination-format qcow2 --length 1G small.img new.img
    [[ ! -e new.img ]]
    assert_status 2 xcopyctl copy --source-format qcow2 disk.qcow2 new.img
    assert_contains "$RUN_ERR" --standalone
    xcopyd_start d
    ctl d compare --source-format qcow2 --destination-format vmdk disk.qcow2 disk.vmdk
    xcopyd_stop d
}

a_misleading_name_is_warned_of() {
    local warning="gets raw data, whatever its name says"
    assert_status 0 copy --json small.img misnamed.QCOW2
    assert_matches "$(jq -r '.warnings[]' <<<"$RUN_OUT")" "$warning.*--destination-format qcow2$"
    cmp small.img misnamed.QCOW2
    assert_status 0 copy --source-format qcow2 --length 1M disk.qcow2 unpacked.qcow2
    assert_contains "$RUN_ERR" "$warning"
    copy - piped.vhdx <small.img 2>piped.log
    assert_contains "$(<piped.log)" "$warning"
    copy - piped.qcow2 <disk.qcow2 2>quiet.log
    {
        copy disk.qcow2 same.qcow2
        copy small.img vm-flat.vmdk
        copy --destination-format raw small.img meant.qcow2
    } 2>>quiet.log
    assert_lacks "$(<quiet.log)" "$warning"
}

other_files_are_followed_only_when_told() {
    qemu-img create -q -f qcow2 -b disk.img -F raw overlay.qcow2
    qemu-img convert -f raw -O qcow2 -o "data_file=$SCRATCH/data.raw" disk.img external.qcow2
    qemu-img convert -f raw -O vmdk -o subformat=monolithicFlat disk.img flat.vmdk
    refuses 1 "has the backing file disk.img" --source-format qcow2 overlay.qcow2 new.img
    refuses 1 "has the backing file" --destination-format qcow2 small.img overlay.qcow2
    refuses 1 "external data file" --source-format qcow2 external.qcow2 new.img
    refuses 1 "flat-flat.vmdk" --source-format vmdk flat.vmdk new.img
    for image in overlay.qcow2 external.qcow2 flat.vmdk; do
        copy --follow-backing --source-format "${image#*.}" $image $image.img
        cmp disk.img $image.img
    done
    refuses 1 "disk.img holds data of" --follow-backing --source-format qcow2 overlay.qcow2 disk.img
    qemu-img create -q -f qed -b disk.qcow2 -F qcow2 unstated.qed
    refuses 1 "none is guessed" --follow-backing --source-format qed unstated.qed new.img
}

the_package_is_named() {
    mkdir bin
    ln -s "$(command -v qemu-img)" bin
    assert_status 1 env "PATH=$SCRATCH/bin" "$(command -v xcopyctl)" copy --standalone \
        --destination-format qcow2 small.img new.qcow2
    assert_contains "$RUN_ERR" "cannot run qemu-nbd; install the package qemu-utils"
    [[ ! -e new.qcow2 ]]
    is_clean
    env --ignore-signal=CHLD xcopyctl copy --standalone --destination-format qcow2 small.img new.qcow2
}

is_copying() { [[ -e $1 ]] && (($(stat -c %s "$1") > 512 * KIB)); }

start_slow_copy() {
    child_start "$1" env "TMPDIR=$TMPDIR" "$(command -v xcopyctl)" copy --standalone --rate 1M \
        --destination-format qcow2 "$SCRATCH/slow.img" "$SCRATCH/$1.qcow2"
    wait_until is_copying "$1.qcow2"
}

nothing_is_left_however_it_ends() {
    pattern_create "$SCRATCH/slow.img" $SIZE 4
    start_slow_copy interrupted
    kill -INT "$(get interrupted.pid)"
    assert_equal "$(child_wait interrupted)" 1
    is_clean
    qemu-img check -q -f qcow2 interrupted.qcow2

    start_slow_copy killed
    child_kill killed
    wait_until is_clean

    start_slow_copy bereft
    kill -KILL "$(servers)"
    assert_equal "$(child_wait bereft)" 1
    assert_contains "$(<"$(get bereft.log)")" "qemu-nbd was ended by signal 9"
    is_clean
}

for name in each_format_goes_there_and_back a_lun_becomes_an_image_and_a_range_of_it_changes \
    a_name_stays_a_name no_format_is_guessed a_misleading_name_is_warned_of \
    other_files_are_followed_only_when_told the_package_is_named nothing_is_left_however_it_ends; do
    check "${name//_/ }" "$name"
done
