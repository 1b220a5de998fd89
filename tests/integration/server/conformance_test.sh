#!/usr/bin/env bash
# libiscsi's conformance suite, with two paths, on a file LUN, a remote one and an NBD export.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

TOTAL=219
WANTED=196
DEADLINE_S=280

mapfile -t suites < <(iscsi-test-cu --list | grep -E '^ALL\.[^.]+$' | grep -v '\.Sanitize$')

# Each LUN has a daemon to itself, since the suite resets the whole target.
start_suite() {
    local name=$1 device=$2 port
    port=$(free_port)
    xcopyd_start "$name" "[port 3]
listen = 127.0.0.1:$port
[lun 1]
device = $device"
    child_start "$name-suite" stdbuf -oL iscsi-test-cu --dataloss \
        --test "$(IFS=,; echo "${suites[*]}")" \
        "$(get "$name.url")/1" "iscsi://127.0.0.1:$port/$(get "$name.name")/1"
}

# Prints one line for each test: passed, skipped or failed, and its name. The suite itself says
# "passed" of a test that skipped itself. What follows a result is from the suite's clean-up.
test_results() {
    awk '/^Suite: / { suite = $2 }
         /^  Test: / { name = suite "." $2; skipped = 0; sub(/^  Test: [^ ]+ \.\.\./, "") }
         name == "" { next }
         /^passed/ { print (skipped ? "skipped" : "passed"), name; name = ""; next }
         /^FAILED/ { print "failed", name; name = ""; next }
         /\[SKIPPED\]/ { skipped = 1 }' "$1"
}

is_running() { grep -qs '^State:\s*[^Z[:space:]]' "/proc/$1/status"; }

judge_suite() {
    local name=$1 output results status passed
    output=$(get "$name-suite.out")
    # The whole suite can take longer than a fixture waits, and reconnects for ever.
    while is_running "$(get "$name-suite.pid")"; do
        is_running "$(get "$name.pid")" || fail "$name: the daemon has ended: $(xcopyd_log "$name")"
        ((SECONDS < DEADLINE_S)) || fail "$name: the suite hangs: $(tail -n 5 "$output")"
        sleep 0.5
    done
    status=$(child_wait "$name-suite")
    results=$(test_results "$output")
    passed=$(grep -c '^passed' <<<"$results" || true)
    grep -v '^passed' <<<"$results" || true
    echo "$name: $passed of $TOTAL passed without a skip"
    if ((status != 0)) || [[ $results == *failed\ * ]]; then
        grep -E -B3 '^ +[0-9]+\. ' "$output" | head -n 100 || true
        fail "$name: iscsi-test-cu ended with status $status"
    fi
    assert_equal "$(wc -l <<<"$results")" "$TOTAL"
    ((passed >= WANTED)) || fail "$name: fewer than $WANTED tests passed"
    xcopyd_stop "$name"
}

pattern_create "$SCRATCH/disk.img" $((256 * MIB)) 0
tgt_start array
tgt_add_disk array disk size=$((256 * MIB)) thin=1
pattern_create "$SCRATCH/export.img" $((256 * MIB)) 0
nbdkit_start server "$SCRATCH/nbd.sock" file "$SCRATCH/export.img"

start_suite file "$SCRATCH/disk.img"
start_suite remote "$(get disk.url)"
start_suite nbd "nbd+unix:///?socket=$SCRATCH/nbd.sock"
check "iscsi-test-cu on a file LUN" judge_suite file
check "iscsi-test-cu on a remote LUN" judge_suite remote
check "iscsi-test-cu on an NBD LUN" judge_suite nbd
