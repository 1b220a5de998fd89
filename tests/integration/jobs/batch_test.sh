#!/usr/bin/env bash
# Many disks at once: copy --batch, wait with several IDs, and --progress json.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
# shellcheck source=tests/integration/jobs/disk_images.sh
source "$XCOPYD_SOURCE/tests/integration/jobs/disk_images.sh"

cd "$SCRATCH"
pattern_create "$SCRATCH/source.img" $MIB 1
pattern_create "$SCRATCH/tiny.img" 4096 4
ext4_image used.img 8M precious
tgt_start alpha
tgt_add_disk alpha from size=$MIB seed=2
tgt_add_disk alpha to size=$((2 * MIB)) seed=3
xcopyd_start d "[lun 1]
device = $(get to.url)"
daemon=--config=$(get d.config)

field() { jq -c "$1" <<<"$RUN_OUT"; }
plan() { printf '%s\n' source,destination "$@" >plan.csv; }

a_spreadsheet_is_carried_out() {
    rm -f a.img b.img
    printf '%s\r\n' 'Migration, week 3' '' 'Owner;DESTINATION;Source ' \
        "Zoë;a.img;$(get from.url)" ';;' "\"x;y\";$(get to.url);source.img" ';b.img;source.img' |
        iconv -t UTF-16 >plan.csv
    assert_status 0 xcopyctl "$1" copy --batch plan.csv --dry-run --json
    assert_equal "$(field '[.bytes_total, .warnings]')" "[$((3 * MIB)),[]]"
    [[ ! -e a.img ]]
    assert_status 0 xcopyctl "$1" copy --batch plan.csv --verify --parallel 2
    assert_matches "$RUN_OUT" "^6 .*done .* $SCRATCH/source.img +$(get to.url)$"
    assert_matches "$RUN_OUT" '^3 of 3 done, 3.0 MiB in all$'
    cmp a.img "$(get from.path)"
    cmp b.img source.img
    assert_image_copied "$(get to.path)" 0 $MIB 1 0 3
    pattern_write "$(get to.path)" 0 $MIB 3
}

# refused STATUS MODE WORDS ROW...
refused() {
    plan source.img,first.img "${@:4}"
    assert_status "$1" xcopyctl "$2" copy --batch plan.csv --no-clobber
    assert_matches "$RUN_ERR" "$3"
    [[ ! -e first.img ]]
}

one_bad_row_stops_all() {
    ln -sfn . here
    refused 1 "$1" 'row 3: .*absent.img' absent.img,x.img
    refused 1 "$1" 'row 3: .*too small' "used.img,$(get to.url)"
    refused 1 "$1" 'row 3: .*holds ext4' source.img,used.img
    refused 1 "$1" 'row 3: .* is also the destination of row 2' tiny.img,here/first.img
    refused 1 "$1" 'row 3: .* is also the source of row 2' tiny.img,source.img
    refused 2 "$1" 'row 3: .*did you mean lun:2' source.img,lun2
    refused 2 "$1" 'row 3: it has no destination' source.img,
}

one_disk_is_known_by_any_name() {
    refused 1 "$daemon" 'row 4: .* is also the destination of row 3' source.img,lun:1 \
        "tiny.img,$(get to.url)"
}

a_column_about_the_disk_is_not_the_disk() {
    printf '%s\n' 'Source (old),From,Destination (GB),Destination disk' source.img,Oslo,100,y.img >plan.csv
    assert_status 0 xcopyctl --standalone copy --batch plan.csv --dry-run
    assert_matches "$RUN_OUT" "/source.img +$SCRATCH/y.img$"
}

a_terminal_is_asked_once() {
    plan source.img,first.img source.img,used.img
    assert_status 1 script -qec "$XCOPYD_BUILD/daemon/xcopyctl $daemon copy --batch plan.csv" \
        /dev/null <<<n
    assert_matches "$RUN_OUT" 'Row 3: .* holds ext4'
    [[ ! -e first.img ]]
}

# 2 MiB at 1 MiB/s. A lower bound on the time cannot fail under load.
the_rate_is_shared() {
    local began=${EPOCHREALTIME/./}
    plan source.img,r{1..4}.img
    assert_status 0 xcopyctl "$1" copy --batch plan.csv --length 512K --rate 1M --progress json
    ((${EPOCHREALTIME/./} - began > 1300000))
    assert_equal "$(jq -sc '[length > 1, .[0].bytes_total, .[-1].jobs_ended]' <<<"$RUN_ERR")" \
        "[true,$((2 * MIB)),4]"
}

# Each row is one request, which is worth an eighth of a second.
tiny_rows_keep_to_the_rate() {
    plan tiny.img,t{1..6}.img
    assert_status 0 ctl d copy --batch plan.csv --rate 32K --parallel 1 --json
    assert_equal "$(field 'map(.seconds > 0.12) | unique')" "[true]"
}

a_long_batch_outlives_the_daemon() {
    local ids i
    mkdir many
    plan tiny.img,many/{1..260}.img
    mapfile -t ids < <(ctl d copy --batch plan.csv --detach --rate 1K --parallel 8)
    assert_equal ${#ids[@]} 260
    xcopyd_kill d
    [[ ! -e many/260.img ]]
    truncate -s 4096 many/260.img # as if it had got no further than that
    xcopyd_restart d
    ctl d cancel "${ids[100]}"
    ctl d resume "${ids[259]}" --rate 1G
    assert_status 1 ctl d wait "${ids[@]}" --json
    assert_equal "$(field 'map(select(.state != "done") | .id)')" "[${ids[100]}]"
    for i in 1 100 102 260; do cmp tiny.img many/$i.img; done
    assert_status 0 ctl d wait "${ids[0]}" "${ids[1]}"
    assert_contains "$RUN_OUT" "2 of 2 done"
    assert_status 0 ctl d jobs "${ids[1]}"
    assert_matches "$RUN_OUT" "^destination +$SCRATCH/many/2.img$"
    assert_status 1 ctl d jobs 99999
}

waiting_tells_differences_from_trouble() {
    local equal different trouble
    equal=$(ctl d compare --detach tiny.img tiny.img)
    different=$(ctl d compare --detach tiny.img source.img)
    trouble=$(ctl d compare --detach source.img used.img --rate 1K)
    ctl d cancel "$trouble"
    assert_status 1 ctl d wait "$different" "$equal"
    assert_contains "$RUN_OUT" "2 of 2 done"
    assert_contains "$RUN_ERR" "1 of the 2 found differences"
    assert_status 2 ctl d wait "$different" "$trouble" "$different"
}

too_many_rows_are_refused() {
    plan absent.img,{1..1001}.img
    assert_status 2 ctl d copy --batch plan.csv
    assert_contains "$RUN_ERR" "at most 1000"
}

for mode in --standalone "$daemon"; do
    check "a spreadsheet is carried out ${mode%=*}" a_spreadsheet_is_carried_out "$mode"
    check "one bad row stops all ${mode%=*}" one_bad_row_stops_all "$mode"
    check "the rate is shared ${mode%=*}" the_rate_is_shared "$mode"
done
check "tiny rows keep to the rate" tiny_rows_keep_to_the_rate
check "one disk is known by any name" one_disk_is_known_by_any_name
check "a column about the disk is not the disk" a_column_about_the_disk_is_not_the_disk
check "a terminal is asked once" a_terminal_is_asked_once
check "a long batch outlives the daemon" a_long_batch_outlives_the_daemon
check "waiting tells differences from trouble" waiting_tells_differences_from_trouble
check "too many rows are refused" too_many_rows_are_refused
xcopyd_stop d
