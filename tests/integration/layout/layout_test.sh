#!/usr/bin/env bash
# The check on includes that `./dev lint` runs, and the direction of calls between files.
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

# check_tree FILE HEADER...: checks a tree in which each FILE includes the HEADER after it.
check_tree() {
    local root
    root=$(mktemp -d "$SCRATCH/tree.XXXXXX")
    mkdir "$root"/{daemon,copyengine,aliases,transports}
    while (($# > 0)); do
        mkdir -p "$root/${1%/*}"
        printf '#include "%s"\n' "$2" >>"$root/$1"
        shift 2
    done
    run "$XCOPYD_SOURCE/tests/lib/check_layers" "$root"
}

assert_listed() {
    assert_equal "$RUN_STATUS" 1
    assert_equal "$RUN_OUT" "$(printf '%s\n' "$@")"
}

includes_that_point_down_pass() {
    check_tree daemon/cli/a.c daemon/config/b.h daemon/config/b.h transports/x/c.h \
        transports/x/c.h transports/x/sub/d.h transports/x/sub/d.h transports/x/c.h \
        transports/x/c.h transports/y/e.h
    assert_equal "$RUN_STATUS:$RUN_OUT" 0:
}

a_ring_of_three_folders_is_found() {
    check_tree transports/t/a/a.c transports/t/b/b.h transports/t/b/b.h transports/t/c/deep/c.h \
        transports/t/c/c.c transports/t/a/a.h transports/t/d/d.c transports/t/a/a.h
    assert_listed "ring: transports/t/a/a.c includes transports/t/b/b.h" \
        "ring: transports/t/b/b.h includes transports/t/c/deep/c.h" \
        "ring: transports/t/c/c.c includes transports/t/a/a.h"
}

an_upward_include_is_found() {
    check_tree daemon/server/a.c daemon/commands/block/b.h aliases/c.h copyengine/d.h
    assert_listed "upward: aliases/c.h includes copyengine/d.h" \
        "upward: daemon/server/a.c includes daemon/commands/block/b.h"
}

a_folder_needs_its_place_in_the_layout() {
    check_tree daemon/new/a.c daemon/state/b.h
    assert_listed "not in the layout: daemon/new/a.c includes daemon/state/b.h"
}

# Prints "CALLER CALLEE" for each pair of the daemon's files in some folders, from their objects.
calls_within() {
    local source objects=()
    while read -r source; do
        objects+=("${source//\//_}.o")
    done < <(cd "$XCOPYD_SOURCE/daemon" && find "$@" -name '*.c' -not -name xcopyd.c)
    (cd "$XCOPYD_BUILD/daemon/libdaemon.a.p" && nm -AP "${objects[@]}") |
        awk '$3 == "U" { uses[$1, $2] } $3 ~ /^[TDRB]$/ { home[$2] = $1 }
            END {
                for (use in uses) {
                    split(use, parts, SUBSEP)
                    if (parts[2] in home)
                        print parts[1], home[parts[2]]
                }
            }'
}

files_call_one_way() {
    calls_within server commands service >"$SCRATCH/calls"
    assert_contains "$(<"$SCRATCH/calls")" "server_command.c.o: server_task_set.c.o:"
    run tsort "$SCRATCH/calls"
    assert_equal "$RUN_ERR" ""
}

check "includes that point down pass" includes_that_point_down_pass
check "a ring of three folders is found" a_ring_of_three_folders_is_found
check "an upward include is found" an_upward_include_is_found
check "a folder needs its place in the layout" a_folder_needs_its_place_in_the_layout
check "the files of the server, the commands and the service call one way" files_call_one_way
