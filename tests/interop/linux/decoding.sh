# shellcheck shell=bash
# sg3_utils reads our replies as we mean them.

sg_vpd_decodes_the_pages() {
    decodes sg_inq "$LUN1" -- '3PC=1' 'Peripheral device type: disk'
    decodes sg_vpd --page=di "$LUN1" -- 'designator type: NAA' '^ +0x6[0-9a-f]{31}$' \
        'T10 vendor identification' 'Relative target port: 0x1$' 'Target port group: 0x' \
        "^ +$(get d.name),t,0x0001$" "^ +$(get d.name)$"
    decodes sg_vpd --page=sp "$LUN1" -- 'Relative port=1$' 'Relative port=2$' \
        'iSCSI.*: iqn\.' "$(get d.name),t,0x0001"
    decodes sg_vpd --page=tpc "$LUN1" -- 'Extended copy\(LID1\)' 'Extended copy$' \
        'block -> block \[0x2\]' 'CSCD: Alias' 'Maximum segment descriptor count: [1-9]'
    decodes sg_vpd --page=bl "$LUN1" -- 'Maximum compare and write length: [1-9]' \
        'Maximum transfer length: [1-9]'
    decodes sg_vpd --all "$LUN1" -- 'Logical block provisioning VPD page'
}

sg_rtpg_decodes_the_port_groups() {
    decodes sg_rtpg --decode "$LUN1" -- 'active/optimized' 'target port count : 01' '^ +0x01$'
    decodes sg_rtpg --extended "$LUN1" -- 'Implicit transition time' 'target port count : 01'
}

sg_persist_reserves_and_decodes() {
    local persist=(sg_persist --no-inquiry --device="$LUN2")
    decodes "${persist[@]}" --report-capabilities -- 'ATP_C\): 1' 'SIP_C\): 1' 'PTPL_C\): 1' \
        'Exclusive Access, all registrants: 1'
    decodes "${persist[@]}" --out --register --param-sark=abc123 --
    decodes "${persist[@]}" --out --reserve --param-rk=abc123 --prout-type=5 --
    decodes "${persist[@]}" --read-keys -- '1 registered reservation key' '^ +0xabc123$'
    decodes "${persist[@]}" --read-reservation -- 'Key=0xabc123' 'Write Exclusive, registrants only'
    decodes "${persist[@]}" --read-full-status -- 'Key=0xabc123' 'Reservation holder' \
        'Relative port address: 0x1$' 'iqn.2026-12.org.example:guest,i,0x[0-9a-f]{12}$'
    decodes "${persist[@]}" --out --clear --param-rk=abc123 --
    decodes "${persist[@]}" --read-keys -- 'NO registered reservation keys'
}

sg_copy_results_decodes_a_copy() {
    decodes sg_copy_results --params "$LUN2" -- 'Supports no list identifier \(SNLID\): yes' \
        'Segment descriptor 0x02' 'Target descriptor 0xe4' 'Target descriptor 0xe6'
    pattern_write "$(get disk1.path)" 0 "$DISK_BYTES" 11
    pattern_write "$(get disk2.path)" 0 "$DISK_BYTES" 12
    assert_status 0 sg_xcopy if="$LUN1" of="$LUN2" bs=512 skip=3 seek=5 count=100 list_id=9 id_usage=hold
    assert_image_copied "$(get disk2.path)" $((5 * 512)) $((100 * 512)) 11 $((3 * 512)) 12
    decodes sg_copy_results --status --list_id=9 "$LUN2" -- 'completed without errors' \
        'Segments processed: 1$' 'Transfer count: 51200$'
}

check "sg_vpd decodes the pages" sg_vpd_decodes_the_pages
check "sg_rtpg decodes the port groups" sg_rtpg_decodes_the_port_groups
check "sg_persist reserves a LUN and decodes its state" sg_persist_reserves_and_decodes
check "sg_copy_results decodes the limits and a copy's status" sg_copy_results_decodes_a_copy
