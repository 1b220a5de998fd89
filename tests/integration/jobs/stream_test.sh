#!/usr/bin/env bash
# Copies to and from pipes.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
# More than the ring of buffers holds, with a hole past the first lap.
size=$((44 * MIB))
pattern_create "$SCRATCH/source.img" $size 1
fallocate -p -o $((34 * MIB)) -l $((3 * MIB)) source.img
tgt_start alpha
tgt_add_disk alpha from path="$SCRATCH/source.img" thin=1
tgt_add_disk alpha to size=$((size + MIB)) seed=2 block_len=4096
tgt_add_disk alpha small size=$MIB seed=3
tgt_add_disk alpha locked size=$MIB seed=4 read_only=1
from=$(get from.url)

copy() { xcopyctl copy --standalone "$@"; }
# fed BYTES ARGUMENT...
fed() { copy "${@:2}" < <(head -c "$1" source.img); }

there_and_back() {
    copy "$from" - 2>summary | copy - "$(get to.url)" >/dev/null
    assert_matches "$(<summary)" '^copied 44.0 MiB'
    cmp -n $size source.img "$(get to.path)"
    assert_image_pattern "$(get to.path)" $size $MIB 2 $size
    [[ ! -e - ]]
}

standard_output_gets_only_the_data() {
    copy --json "$from" /dev/stdout --source-offset 1M --length 3M >out.img 2>out.json
    cmp out.img <(tail -c +$((MIB + 1)) source.img | head -c $((3 * MIB)))
    assert_equal "$(jq -c '[.state, .bytes_written]' out.json)" '["done",3145728]'
    xcopyctl copy source.img - --length 1000 2>/dev/null | cmp - <(head -c 1000 source.img)
}

a_file_grows_with_its_input() {
    assert_status 0 fed $((40 * MIB + 7)) /dev/stdin grown.img
    cmp grown.img <(head -c $((40 * MIB + 7)) source.img)
    (($(stat -c %b grown.img) * 512 < 39 * MIB))
    assert_status 0 fed 1000 - "$(get small.url)" --destination-offset 512
    assert_image_copied "$(get small.path)" 512 1000 1 0 3
}

fifos_are_streams() {
    mkfifo fifo
    xcopyctl copy --standalone "$from" fifo --length 2M >/dev/null &
    assert_status 0 copy fifo through.img
    wait $!
    cmp through.img <(head -c $((2 * MIB)) source.img)
}

wrong_lengths_fail() {
    assert_status 0 fed $MIB - "$(get small.url)"
    assert_status 1 fed $((MIB + 1)) - "$(get small.url)"
    assert_contains "$RUN_ERR" "the input is longer than the destination"
    assert_status 1 fed 4096 - "$(get small.url)" --length 8K
    assert_contains "$RUN_ERR" "the input ended after 4096 of 8192 bytes"
    assert_status 1 fed 0 - empty.img
    assert_contains "$RUN_ERR" "standard input is empty"
    [[ ! -e empty.img ]]
}

into_head() { copy "$from" - | head -c 10 >/dev/null; }

a_closed_pipe_fails() {
    assert_status 1 into_head
    assert_contains "$RUN_ERR" "closed the pipe"
}

what_cannot_work_is_refused() {
    local program=$XCOPYD_BUILD/daemon/xcopyctl
    assert_status 2 script -qec "$program copy --standalone source.img -" /dev/null </dev/null
    assert_contains "$RUN_OUT" "standard output is a terminal"
    assert_status 2 script -qec "$program copy --standalone - typed.img" /dev/null </dev/null
    assert_contains "$RUN_OUT" "standard input is a terminal"
    assert_status 2 fed 512 - new.img --verify
    assert_status 2 xcopyctl copy - new.img </dev/null
    assert_contains "$RUN_ERR" "add --standalone"
    assert_status 1 fed 512 - "$(get locked.url)"
    assert_contains "$RUN_ERR" "read-only"
    assert_status 0 fed 512 - new.img --dry-run
    [[ ! -e new.img && ! -e typed.img ]]
}

bytes_read_by() { awk '$1 == "rchar:" { print $2 }' "/proc/$(get "$1.pid")/io"; }
has_read() { (($(bytes_read_by "$1") >= $2)); }

# Nothing reads the pipe. The disk is read ahead all the same, but only as far as the ring holds.
a_stalled_pipe_can_be_left() {
    local fd
    mkfifo stalled
    exec {fd}<>stalled
    child_start writer "$XCOPYD_BUILD/daemon/xcopyctl" copy --standalone "$(get to.path)" \
        "$SCRATCH/stalled"
    wait_until has_read writer $((32 * MIB))
    (($(bytes_read_by writer) < 36 * MIB))
    kill -TERM "$(get writer.pid)"
    wait_until grep -q interrupted "$(get writer.log)"
    assert_equal "$(child_wait writer)" 1
    exec {fd}<&-
}

# It would overwrite input that it has yet to read.
a_disk_is_not_its_own_pipe() {
    pattern_create "$SCRATCH/own.img" $MIB 5
    # shellcheck disable=SC2094
    assert_status 2 xcopyctl copy --standalone - own.img --destination-offset 512 --length 1M <own.img
    assert_contains "$RUN_ERR" "standard input is $SCRATCH/own.img itself"
    assert_image_pattern "$SCRATCH/own.img" 0 $MIB 5 0
}

check "there and back" there_and_back
check "standard output gets only the data" standard_output_gets_only_the_data
check "a file grows with its input" a_file_grows_with_its_input
check "FIFOs are streams" fifos_are_streams
check "wrong lengths fail" wrong_lengths_fail
check "a closed pipe fails" a_closed_pipe_fails
check "what cannot work is refused" what_cannot_work_is_refused
check "a disk is not its own pipe" a_disk_is_not_its_own_pipe
check "a stalled pipe can be left" a_stalled_pipe_can_be_left
