# shellcheck shell=bash
# LIO can copy between its own disks, so xcopyd hands it such copies. LIO's count of the bytes
# read from it shows whether the payload crossed our links.

lio_bytes=$((32 * MIB))
lio_source=$SCRATCH/lio0 lio_destination=$SCRATCH/lio1

# copy_on_lio DESTINATION_LUN SOURCE_AT DESTINATION_AT LEN: from LUN 0. Sets read_mib.
copy_on_lio() {
    local before
    before=$(lio_read_mib 0)
    extended_copy "$MANAGER" "$(alias_cscd 0 3 0 512) $(alias_cscd 0 3 "$1" 512)" \
        "02000018 0000 0001 $(be 4 $(($4 / 512))) $(be 8 $(($2 / 512))) $(be 8 $(($3 / 512)))"
    read_mib=$(($(lio_read_mib 0) - before))
}

a_copy_is_handed_to_lio() {
    pattern_create "$lio_source" $lio_bytes 41
    pattern_create "$lio_destination" $lio_bytes 42
    lio_export "$lio_source" "$lio_destination"
    change_aliases "$MANAGER" "$(alias_entry 3 "$LIO_NAME" 3260)"
    copy_on_lio 1 512 1536 $((24 * MIB))
    assert_image_copied "$lio_destination" 1536 $((24 * MIB)) 41 512 42
    assert_equal "$read_mib" 0
}

# LIO answers GOOD to this copy, and writes the wrong bytes.
an_overlap_is_not_handed_over() {
    copy_on_lio 0 0 "$MIB" $((24 * MIB))
    assert_image_copied "$lio_source" "$MIB" $((24 * MIB)) 41 0 41
    ((read_mib >= 24)) || fail "only $read_mib MiB were read"
}

a_declined_copy_is_made_by_xcopyd() {
    pattern_write "$lio_source" 0 $lio_bytes 43
    pattern_write "$lio_destination" 0 $lio_bytes 44
    echo 0 | tee /sys/kernel/config/target/core/fileio_0/disk?/attrib/emulate_3pc >/dev/null
    copy_on_lio 1 0 4096 $((8 * MIB))
    assert_image_copied "$lio_destination" 4096 $((8 * MIB)) 43 0 44
    ((read_mib >= 8)) || fail "only $read_mib MiB were read"
}

# shellcheck disable=SC2154 # from kernel.sh
lun_256_is_found() {
    local store=$lio_root/core/fileio_0/disk1
    mkdir "$lio_group/lun/lun_256"
    ln -s "$store" "$lio_group/lun/lun_256/disk"
    assert_status 0 xcopyctl copy --standalone --length 1M "$LIO_URL/256" "$SCRATCH/256.img"
    cmp -n "$MIB" "$SCRATCH/256.img" "$lio_destination"
}

# refused_with WORDS URL [OPTION...]
refused_with() {
    assert_status 1 xcopyctl copy --standalone "${@:2}" "$SCRATCH/refused.img"
    assert_contains "$RUN_ERR" "$1"
}

refusals_are_told_apart() {
    refused_with "shows $LIO_NAME" "${LIO_URL}x/0"
    echo CRC32C >"$lio_group/param/DataDigest"
    refused_with "demands data digests" "$LIO_URL/0"
    echo 0 >"$lio_group/attrib/generate_node_acls"
    refused_with "add iqn.2026-12.org.example:new to its access list" "$LIO_URL/0" \
        --initiator iqn.2026-12.org.example:new
}

check "a copy within LIO is handed to it" a_copy_is_handed_to_lio
check "an overlap is not handed to LIO" an_overlap_is_not_handed_over
check "a copy that LIO declines is made by reading and writing" a_declined_copy_is_made_by_xcopyd
check "LUN 256 is found, which LIO numbers 0100h" lun_256_is_found
check "a wrong name, data digests and the access list are told apart" refusals_are_told_apart
