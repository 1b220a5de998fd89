#!/usr/bin/env bash
# xcopyd from the shell: its options, its manual, and daemons that need no file and no root.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
cd "$SCRATCH"

manual=$XCOPYD_SOURCE/docs/man

options_in() { grep -oE -- '--[a-z]+' | sort -u; }

manual_lists_exactly_the_options() {
    assert_equal "$(sed -n '/^\.SH OPTIONS/,/^\.SH W/{/^\.T[PQ]/{n;s/\\//g;p}}' "$manual/xcopyd.8" |
        options_in)" "$(xcopyd --help | options_in)"
    assert_matches "$(xcopyd --version)" '^xcopyd [0-9]+\.[0-9]+\.[0-9]+$'
}

# refused CAUSE ARGUMENT...
refused() {
    assert_status 2 xcopyd --check "${@:2}"
    assert_contains "$RUN_ERR" "$1"
    assert_equal "$RUN_OUT" ""
}

wrong_usage_exits_with_2() {
    refused "unknown option --lum" --lum=a.img
    refused "unknown option -x" -x
    refused "--lun needs a value" --lun
    refused "--help takes no value" --help=yes
    refused "a device needs --lun" a.img
    refused "--config is given twice" --config a --config b
    refused "--config goes with --check only" --config a --lun b
    refused "go with --lun or --listen" --state a.db
    refused "--lun: the value is missing" --lun ''
    refused "--listen: " --listen 127.0.0.1:99999
    refused "cannot read absent.conf: No such file" --config absent.conf
}

bad_file_is_named_and_stays_text() {
    printf '[daemon]\n\n\e[2Jstat = x\n' >bad.conf
    assert_status 2 xcopyd --config bad.conf
    assert_contains "$RUN_ERR" 'bad.conf:3: '
    printf '[daemon]\n\nsta\e = x\n' >bad.conf
    refused 'bad.conf:3: unknown key "sta\x1b" in [daemon]; the nearest is "state"' --config bad.conf
}

check_changes_nothing() {
    mkdir checked
    printf '[daemon]\nstate = s.db\ncontrol = c.sock\n[lun 1]\ndevice = a.img\nsize = 1M\n' \
        >checked/x.conf
    assert_status 0 xcopyd --config checked/x.conf --check
    assert_contains "$RUN_OUT" "checked/x.conf is valid: 1 disk, 0 arrays and 0 hosts"
    assert_equal "$(ls checked)" x.conf
}

examples_are_valid() {
    mkdir credentials
    (umask 077 && echo first-long-secret >credentials/alpha && echo other-secret >credentials/backup)
    sed -n '/^\.SH EXAMPLE/,/^\.EE/{/^\./d;s/\\//g;p}' "$manual/xcopyd.conf.5" >manual.conf
    sed 's/^#\([[a-z]\)/\1/' "$XCOPYD_SOURCE/systemd/xcopyd.conf" >sample.conf
    assert_contains "$(xcopyd --check --config manual.conf 2>&1)" "2 disks, 2 arrays and 1 host"
    assert_contains "$(xcopyd --check --config sample.conf 2>&1)" "2 disks, 1 array and 1 host"
}

# The build folder may be closed to other users, so they get copies of the programs.
become_ordinary_user() {
    mkdir -p home/run
    cp "$XCOPYD_BUILD"/daemon/{xcopyd,xcopyctl} home/
    pattern_create "$SCRATCH/home/a.img" $MIB 1
    pattern_create "$SCRATCH/home/b.img" $MIB 2
    pattern_create "$SCRATCH/home/c.img" $((2 * MIB)) 3
    hiding_system=()
    as_user=(env -C "$SCRATCH/home" -u XDG_STATE_HOME "HOME=$SCRATCH/home"
        "XDG_RUNTIME_DIR=$SCRATCH/home/run")
    ((EUID == 0)) || return 0
    hiding_system=(unshare --mount sh -c 'mount -t tmpfs run /run && exec "$@"' sh)
    chmod 711 "$SCRATCH"
    chown -R 65534:65534 home
    as_user=(setpriv --reuid 65534 --regid 65534 --clear-groups --pdeathsig keep "${as_user[@]}")
}

# start_for_user DAEMON OPTION...
start_for_user() {
    xcopyd_restart "$1" "${as_user[@]}" ./xcopyd --listen "$(get "$1.portal")" "${@:2}"
}

target_of() { xcopyd_log "$1" | sed -n 's/^xcopyd: ready: \([^ ]*\) .*/\1/p'; }
socket_of() { xcopyd_log "$1" | sed -n 's/.*; control socket //p'; }
user_ctl() { "${as_user[@]}" ./xcopyctl --control "$(socket_of "$1")" "${@:2}"; }
# Only ever for a status: left to itself, xcopyctl would prefer a daemon of the system.
find_daemon() { "${hiding_system[@]}" "${as_user[@]}" ./xcopyctl status; }

# naa_of DAEMON LUN: as a host sees it.
naa_of() {
    iscsi-inq -e 1 -c 128 "iscsi://$(get "$1.portal")/$(target_of "$1")/$2"
    user_ctl "$1" --json luns | jq -er ".[] | select(.lun == $2) | .designator"
}

ordinary_user_needs_no_file() {
    become_ordinary_user
    xcopyd_new one
    start_for_user one --lun a.img --lun c.img
    assert_contains "$(find_daemon)" "$(target_of one)"
    assert_status 0 user_ctl one copy lun:1 lun:2
    assert_image_copied "$SCRATCH/home/c.img" 0 $MIB 1 0 3
    assert_contains "$(ls home/.local/state/xcopyd)" "127.0.0.1-$(get one.port).db"
    assert_status 2 user_ctl one reload
    assert_contains "$RUN_ERR" "started without a file"
}

daemons_run_side_by_side() {
    xcopyd_new two
    start_for_user two --lun b.img
    [[ $(target_of one) != "$(target_of two)" ]] || fail "the two have one name"
    [[ $(naa_of one 1) != "$(naa_of two 1)" ]] || fail "the two have one designator"
    run find_daemon
    assert_contains "$RUN_ERR" "choose one with --control"
    xcopyd_stop two
}

identities_survive_a_crash_and_follow_the_disk() {
    local name first second
    name=$(target_of one) first=$(naa_of one 1) second=$(naa_of one 2)
    xcopyd_kill one
    start_for_user one --lun a.img --lun c.img
    assert_equal "$(target_of one) $(naa_of one 1) $(naa_of one 2)" "$name $first $second"
    start_for_user one --lun b.img --lun a.img
    assert_equal "$(naa_of one 2)" "$first"
    [[ $(naa_of one 1) != "$first" ]] || fail "another disk got the designator"
    assert_contains "$(xcopyd_log one)" "LUN 1 has the new identity"
    xcopyd_stop one
}

# start_fails CAUSE OPTION...
start_fails() {
    assert_status 1 timeout 80 xcopyd "${@:2}"
    assert_contains "$RUN_ERR" "$1"
    assert_lacks "$RUN_ERR" "ready:"
}

second_daemon_is_refused_and_harms_nothing() {
    local port
    port=$(free_port)
    xcopyd_start d
    start_fails "in use by another xcopyd" --config "$(get d.config)"
    start_fails "$(get d.portal)" --listen "$(get d.portal)" --state other.db --control other.sock
    start_fails "$(get d.control)" --listen "127.0.0.1:$port" --state other.db \
        --control "$(get d.control)"
    assert_status 0 ctl d status
    xcopyd_stop d
}

closed_streams_do_no_harm() {
    xcopyd_restart d sh -c 'exec "$@" <&- >&-' sh "$XCOPYD_BUILD/daemon/xcopyd" \
        --config "$(get d.config)"
    assert_status 0 ctl d status
    xcopyd_stop d
}

damaged_state_stops_the_start() {
    truncate -s 5000 "$(get d.state)"
    start_fails "is damaged" --config "$(get d.config)"
    truncate -s 0 "$(get d.state)"
    start_fails "is damaged (the file is empty)" --config "$(get d.config)"
}

for name in manual_lists_exactly_the_options wrong_usage_exits_with_2 \
    bad_file_is_named_and_stays_text check_changes_nothing examples_are_valid \
    ordinary_user_needs_no_file daemons_run_side_by_side \
    identities_survive_a_crash_and_follow_the_disk second_daemon_is_refused_and_harms_nothing \
    closed_streams_do_no_harm damaged_state_stops_the_start; do
    check "$name" "$name"
done
