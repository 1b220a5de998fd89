#!/usr/bin/env bash
# A large copy leaves the page cache alone, whichever way it reads and writes a file on a disk.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

SIZE=$((72 * MIB + 512))
disk=$(mktemp -d /var/tmp/xcopyd-test.XXXXXX)
at_exit "rm -r $disk"
pattern_create "$SCRATCH/from.img" $SIZE 1
pattern_create "$SCRATCH/to.img" $SIZE 2
nbdkit_start from "$SCRATCH/from.sock" file "$SCRATCH/from.img"
nbdkit_start to "$SCRATCH/to.sock" file "$SCRATCH/to.img"

copies_past_the_cache() {
    local cached
    xcopyctl copy --standalone "$@"
    cached=$(fincore --bytes --noheadings --output RES "$disk"/* | awk '{ sum += $1 } END { print sum }')
    ((cached < 12 * MIB)) || fail "$cached bytes are cached"
}

check "to a file" copies_past_the_cache "nbd+unix:///?socket=$SCRATCH/from.sock" "$disk/a.img"
check "between two files" copies_past_the_cache "$disk/a.img" "$disk/b.img"
check "from a file" copies_past_the_cache "$disk/b.img" "nbd+unix:///?socket=$SCRATCH/to.sock"
check "the data has arrived" cmp "$SCRATCH/from.img" "$SCRATCH/to.img"
