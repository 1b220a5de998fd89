#!/usr/bin/env bash
# --salvage against real errors: nbdkit's ddrescue filter, through nbdfuse, is tgt's backing file.
# GNU ddrescue and ddrescuelog are the peers for the map file.
[[ ${XCOPYD_OWN_MOUNTS:-} ]] || XCOPYD_OWN_MOUNTS=1 exec unshare --map-root-user --mount bash "$0"
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
size=$((4 * MIB))
bad_blocks="0 9 10 11 2047 2048 5000 8191"
pattern_create "$SCRATCH/source.img" $size 1
tr ' ' '\n' <<<"$bad_blocks" | ddrescuelog --create-mapfile=-+ --size $size faults.map

nbdkit_start failing "$SCRATCH/failing.sock" --filter=ddrescue file "$SCRATCH/source.img" \
    ddrescue-mapfile="$SCRATCH/faults.map"
mkdir mounted
child_start fuse nbdfuse "$SCRATCH/mounted/disk" --unix "$SCRATCH/failing.sock"
at_exit "umount -l '$SCRATCH/mounted'"
wait_until test -e mounted/disk
tgt_start array
tgt_add_disk array healthy path="$SCRATCH/source.img"
healthy=$(get healthy.url)
# Through the page cache, a whole page would fail.
tgt_admin array --op new --mode logicalunit --tid 1 --lun 2 -b "$SCRATCH/mounted/disk" --bsoflags direct
failing=${healthy%/1}/2
xcopyd_start d "[daemon]
device_timeout = 1
[array lab]
network = 127.0.0.0/8"

alone() { xcopyctl --standalone "$@"; }
listed() { ddrescuelog --list-blocks="$1" "$2" | xargs; }
prefill() { pattern_create "$SCRATCH/$1" $size 2; }

# What a destination must hold: the source, but under the bad blocks what it held before.
cp source.img expected.img
for block in $bad_blocks; do
    pattern_write "$SCRATCH/expected.img" $((block * 512)) 512 2
done

a_plain_copy_suggests_it() {
    assert_status 1 alone copy "$failing" plain.img
    assert_contains "$RUN_ERR" "03/11/00"
    assert_contains "$RUN_ERR" "--salvage MAPFILE"
    assert_status 2 alone compare "$failing" source.img
    assert_lacks "$RUN_ERR" "--salvage"
}

# rescues_every_good_block NAME COMMAND...
rescues_every_good_block() {
    prefill "$1.img"
    assert_status 3 "${@:2}" copy --salvage "$1.map" --verify "$failing" "$1.img"
    assert_contains "$RUN_ERR" \
        "8 unreadable blocks of 512 bytes: 0 (byte 0), 9-11 (byte 4608), 2047-2048 (byte 1048064)"
    cmp "$1.img" expected.img
    ddrescuelog --compare-mapfile=faults.map "$1.map"
}

a_second_run_reads_bad_blocks_only_with_retries() {
    assert_status 3 ctl d copy --salvage job.map --json "$healthy" job.img
    assert_matches "$RUN_OUT" '"bytes_written": 0,'
    assert_matches "$RUN_OUT" '"bad_blocks": 8,'
    assert_status 3 ctl d copy --salvage job.map --retries 2 "$failing" job.img
    assert_matches "$RUN_OUT" '^copied 0 B in .* \(0 B/s\); 4.0 MiB was rescued before$'
    cmp job.img expected.img
    assert_status 0 ctl d copy --salvage job.map --retries 1 --json "$healthy" job.img
    assert_matches "$RUN_OUT" '"bytes_written": 4096,'
    cmp job.img source.img
    ddrescuelog --done-status job.map
}

goes_on_from_ddrescue_and_back() {
    prefill both.img
    ddrescue --quiet --idirect --no-scrape --no-trim --size $((2 * MIB)) mounted/disk both.img both.map
    [[ $(listed '*' both.map) && $(listed '?' both.map) ]] || fail "ddrescue left nothing to do"
    { printf '\xef\xbb\xbf' && sed 's/$/  # a note\r/' both.map; } >edited.map
    assert_status 3 alone copy --salvage edited.map --length 3M "$failing" both.img
    assert_equal "$(listed - edited.map)" "0 9 10 11 2047 2048 5000"
    assert_equal "$(listed '?' edited.map)" "$(seq 6144 8191 | xargs)"
    ddrescue --quiet --idirect mounted/disk both.img edited.map
    cmp both.img expected.img
}

the_map_has_the_sources_addresses() {
    prefill shifted.img
    assert_status 3 alone copy --salvage shifted.map --source-offset 2M --length 1M \
        --destination-offset 512 "$failing" shifted.img
    assert_equal "$(listed - shifted.map)" 5000
    assert_equal "$(listed + shifted.map)" "$(seq 4096 6143 | grep -vx 5000 | xargs)"
    assert_image_pattern "$SCRATCH/shifted.img" 0 512 2 0
    assert_image_pattern "$SCRATCH/shifted.img" 512 $((904 * 512)) 1 $((2 * MIB))
    assert_image_pattern "$SCRATCH/shifted.img" $((905 * 512)) 512 2 $((905 * 512))
    assert_image_pattern "$SCRATCH/shifted.img" $((MIB + 512)) $MIB 2 $((MIB + 512))
}

rebuilds_around_bad_blocks() {
    truncate -s $size zeros.img
    prefill rebuilt.img
    assert_status 3 ctl d rebuild --salvage rebuilt.map --from zeros.img --from "$failing" rebuilt.img
    cmp rebuilt.img expected.img
    assert_equal "$(listed - rebuilt.map)" "$bad_blocks"
}

refuses_a_map_that_does_not_fit() {
    printf '# made elsewhere\n0 ? 1\n0 0x400000 ?\n0x400000 512 -\n' >long.map
    assert_status 1 ctl d copy --salvage long.map "$failing" unmade.img
    assert_contains "$RUN_ERR" "long.map, line 4: the area ends at byte 4194816"
    assert_status 1 alone copy --salvage job.map "$failing" unmade.img
    assert_contains "$RUN_ERR" "line 5: the area is rescued, but $SCRATCH/unmade.img is missing"
    assert_status 1 alone copy --salvage unmade.img "$failing" ./unmade.img
    assert_contains "$RUN_ERR" "is one of the job's disks"
    assert_status 1 alone copy --salvage expected.img "$failing" unmade.img
    assert_contains "$RUN_ERR" "expected.img, line "
    assert_status 1 alone copy --salvage absent/a.map "$failing" unmade.img
    assert_contains "$RUN_ERR" "cannot write the map file"
    assert_status 1 ctl d copy --salvage "$(get d.state)-wal" "$failing" unmade.img
    assert_contains "$RUN_ERR" "own database"
    [[ ! -e unmade.img ]] || fail "a refused copy made its destination"

    prefill other.img
    assert_status 0 alone copy --salvage job.map "$healthy" other.img
    assert_contains "$RUN_ERR" "though the map file says that it is rescued"
}

has_progress() { [[ -e $1 && $(listed + "$1") ]]; }
is_waiting() { ctl d jobs | grep -q "(waiting)"; }

# assert_map_is_true MAP IMAGE: whatever it calls rescued is there.
assert_map_is_true() {
    cp source.img from_map.img
    ddrescue --quiet --fill-mode='?*/-' /dev/zero from_map.img "$1"
    cp "$2" from_disk.img
    ddrescue --quiet --fill-mode='?*/-' /dev/zero from_disk.img "$1"
    cmp from_map.img from_disk.img
}

# The destination keeps what is not flushed in a cache, and loses it.
the_map_has_only_flushed_data() {
    prefill cached.img
    nbdkit_start cached "$SCRATCH/cached.sock" --filter=cache file "$SCRATCH/cached.img" cache=writeback
    child_start copier "$XCOPYD_BUILD/daemon/xcopyctl" copy --standalone --salvage "$SCRATCH/cached.map" --rate 64K \
        "$healthy" "nbd+unix:///?socket=$SCRATCH/cached.sock"
    wait_until has_progress cached.map
    child_kill cached
    child_kill copier
    assert_map_is_true cached.map cached.img
}

# A file is read through the page cache, where a whole page fails.
errors_of_nbd_and_of_files_count_too() {
    prefill nbd.img
    assert_status 3 alone copy --salvage nbd.map "nbd+unix:///?socket=$SCRATCH/failing.sock" nbd.img
    cmp nbd.img expected.img
    assert_status 3 alone copy --salvage file.map --source-offset 2M --length 1M mounted/disk file.img
    assert_equal "$(listed - file.map)" "$(seq 5000 5007 | xargs)"
}

a_crash_and_an_outage_make_no_block_bad() {
    local id
    prefill slow.img
    id=$(ctl d copy --salvage slow.map --rate 256K --detach "$failing" slow.img)
    wait_until has_progress slow.map
    xcopyd_kill d
    assert_map_is_true slow.map slow.img

    xcopyd_restart d
    ctl d resume "$id" >/dev/null
    child_kill array
    wait_until is_waiting
    tgt_restart array
    ctl d resume "$id" --rate 10G >/dev/null
    assert_status 3 ctl d wait "$id"
    cmp slow.img expected.img
    ddrescuelog --compare-mapfile=faults.map slow.map
}

check "a plain copy suggests it" a_plain_copy_suggests_it
check "every good block is rescued, standalone" rescues_every_good_block alone alone
check "every good block is rescued, as a job" rescues_every_good_block job ctl d
check "a second run reads bad blocks only with --retries" \
    a_second_run_reads_bad_blocks_only_with_retries
check "it goes on from ddrescue's map, and ddrescue from ours" goes_on_from_ddrescue_and_back
check "the map has the source's addresses" the_map_has_the_sources_addresses
check "a rebuild goes around bad blocks" rebuilds_around_bad_blocks
check "a map that does not fit is refused" refuses_a_map_that_does_not_fit
check "the map has only flushed data" the_map_has_only_flushed_data
check "errors of NBD and of files count too" errors_of_nbd_and_of_files_count_too
check "a crash and an outage make no block bad" a_crash_and_an_outage_make_no_block_bad
xcopyd_stop d
