# shellcheck shell=bash
# Debian's ddpt sends token ranges one byte early, so sg_raw sends the commands and ddptctl only
# reads the replies.

the_token_limits_are_decoded() {
    decodes sg_vpd --page=tpc "$LUN1" -- 'Block Device ROD Token Limits' \
        'Maximum [Rr]ange [Dd]escriptors: [1-9]' 'Populate token' 'Write using token'
    decodes ddptctl --info --info "$LUN1" -- 'Block Device ROD Token Limits' \
        'Maximum Range Descriptors: [1-9]' 'Maximum Token Transfer Size: [1-9]'
}

a_token_is_decoded() {
    pattern_write "$(get disk1.path)" 0 "$DISK_BYTES" 21
    send_list "$LUN1" "8310 00000000 00000101" \
        "001e 0000 00000000 00000000 0000 0010" "$(be 8 17) $(be 4 2048) 00000000"
    assert_status 0 ddptctl --receive --list_id=257 --rtf="$SCRATCH/token" "$LUN1"
    assert_matches "$RUN_OUT$RUN_ERR" 'Populate token: Operation completed without errors'
    assert_matches "$RUN_OUT$RUN_ERR" 'transfer count of 2048 '
    decodes ddptctl --info --rtf="$SCRATCH/token" -- 'ROD type: point in time' \
        'Number of bytes represented: 1048576 ' 'block size: 512 ' \
        "$(sg_vpd --page=di_lu --quiet "$LUN1" | grep -o '0x6[0-9a-f]*')"
}

the_token_is_written_on_another_array() {
    pattern_write "$(get disk2.path)" 0 "$DISK_BYTES" 22
    send_list "$LUN2" "8311 00000000 00000102" "0226 0000 00000000 $(zeros 8)" \
        "$(head -c 512 "$SCRATCH/token" | basenc --base16)" \
        "$(zeros 6) 0010 $(be 8 33) $(be 4 2048) 00000000"
    assert_image_copied "$(get disk2.path)" $((33 * 512)) "$MIB" 21 $((17 * 512)) 22
    assert_status 0 ddptctl --poll --list_id=258 "$LUN2"
    assert_matches "$RUN_OUT$RUN_ERR" 'Write using token: Operation completed without errors'
    assert_matches "$RUN_OUT$RUN_ERR" 'transfer count of 2048 '
}

check "sg_vpd and ddptctl decode the token limits" the_token_limits_are_decoded
check "ddptctl receives and decodes a token" a_token_is_decoded
check "the token is written on another array" the_token_is_written_on_another_array
