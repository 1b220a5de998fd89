# shellcheck shell=bash
# A tar archive goes from a disk on one array to a tape on another, and the kernel's st reads it.

record_bytes=10240

an_archive_is_sent_to_tape() {
    local archive=$SCRATCH/archive.tar blocks
    mkdir "$SCRATCH/files"
    pattern_create "$SCRATCH/files/first" 300001 31
    pattern_create "$SCRATCH/files/second" 70000 32
    tar -cf "$archive" -C "$SCRATCH/files" first second
    blocks=$(($(stat -c %s "$archive") / 512))
    tgt_add_disk alpha archive path="$archive"
    tgt_start library
    tgt_add_tape library tape 16

    change_aliases "$MANAGER" "$(alias_entry 1 "$(get alpha.name)" "$(get alpha.port)")" \
        "$(alias_entry 2 "$(get library.name)" "$(get library.port)")"
    # Block to stream, in records of variable length; then two filemarks.
    extended_copy "$MANAGER" \
        "$(alias_cscd 0 1 "$(get archive.lun)" 512) $(alias_cscd 1 2 "$(get tape.lun)" 0)" \
        "00000014 0000 0001 $(be 4 $record_bytes) $(be 4 $blocks) $(zeros 8)
         10000008 0000 0001 00000002"
}

tar_reads_the_tape() {
    kernel_login "$(get library.name)" "$(get library.port)"
    wait_until test -c /dev/nst0
    sg_turs /dev/nst0 >/dev/null 2>&1 || true
    busybox mt -f /dev/nst0 rewind
    assert_equal "$(tar -tf /dev/nst0)" $'first\nsecond'
    busybox mt -f /dev/nst0 rewind
    dd if=/dev/nst0 bs=$record_bytes status=none | cmp - "$SCRATCH/archive.tar"
}

check "sg_raw sends a tar archive to tape by aliases and EXTENDED COPY" an_archive_is_sent_to_tape
check "tar lists the archive from /dev/nst0" tar_reads_the_tape
