#!/usr/bin/env bash
# Runs the commands of docs/getting-started.md as they are written, and looks for the output that it
# shows. Namespaces give the test the page's addresses, and hide any daemon of this machine.
[[ ${1:-} == --inside ]] || exec unshare --net --mount bash "$0" --inside
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
cd "$SCRATCH"

mount -t tmpfs none /run
ip link set lo up
ip address add 192.0.2.20/32 dev lo
ip address add 192.0.2.30/32 dev lo
folders=("XDG_STATE_HOME=$SCRATCH/state" "XDG_RUNTIME_DIR=$SCRATCH")

# blocks HEADING_REGEX LANGUAGE: the lines of such code blocks in such sections.
blocks() {
    awk -v heading="^## $1" -v fence='```'"$2" '/^## / { chosen = $0 ~ heading }
        /^```/ { on = $0 == fence; next } on && chosen' "$XCOPYD_SOURCE/docs/getting-started.md"
}

# Times, rates and the widths of columns vary.
levelled() { sed -E 's/ in [0-9.]+ s/ in T/; s/\([0-9.]+ [KMG]?i?B\/s\)/(RATE)/; s/ +/ /g'; }

follow() { assert_status 0 env "${folders[@]}" bash -e -o pipefail "$1" </dev/null; }

the_steps_copy_between_two_arrays() {
    local line shown=0
    pattern_create "$SCRATCH/mail" $((64 * MIB)) 1
    mkfs.ext4 -q -E nodiscard -L mail mail
    cp mail original
    tgt_start alpha name=iqn.2026-12.org.example:alpha host=192.0.2.20 port=3260
    tgt_start beta name=iqn.2026-12.org.example:beta host=192.0.2.30 port=3260
    tgt_add_disk alpha old path="$SCRATCH/mail"
    tgt_add_disk beta new size=$((64 * MIB)) seed=2

    blocks '[0-9]' sh >steps
    follow steps
    assert_equal "$RUN_ERR" ""
    cmp original mail
    cmp original "$(get new.path)"
    cmp original mail.img
    while read -r line; do
        grep -qxF -- "$line" <(levelled <<<"$RUN_OUT") || fail "no \"$line\" in: $RUN_OUT"
        shown=$((shown + 1))
    done < <(blocks '[0-9]' text | grep -vxE '(\.\.\.)?' | levelled)
    ((shown > 0)) || fail "the page shows no output"
}

the_steps_work_with_xcopyd_as_the_array() {
    local disks
    rm mail.img
    blocks 'No array' sh | sed '$s/^/exec /' >array
    child_start array env -C "$SCRATCH" "${folders[@]}" bash -e array
    wait_until grep -q 'ready: iqn' "$(get array.log)"
    assert_status 0 xcopyctl discover --standalone --json 127.0.0.1:3261
    mapfile -t disks < <(jq -r '.[].device' <<<"$RUN_OUT")

    blocks '[0-9]' sh | sed -E "s,^source=.*,source=${disks[0]},
        s,^destination=.*,destination=${disks[1]},; s,192\.0\.2\.[0-9]+,127.0.0.1:3261," >steps
    follow steps
    cmp one.img two.img
    assert_equal "$(e2label mail.img)" mail
    kill -TERM "$(get array.pid)"
    assert_equal "$(child_wait array)" 0
}

check "the steps copy between two arrays" the_steps_copy_between_two_arrays
check "the steps work with xcopyd as the array" the_steps_work_with_xcopyd_as_the_array
