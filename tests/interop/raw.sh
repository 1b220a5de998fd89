# shellcheck shell=bash
# Parameter lists, written in hexadecimal and sent by sg_raw.

# be WIDTH VALUE
be() { printf '%0*x ' $(($1 * 2)) "$2"; }
zeros() { be "$1" 0; }

# hex_len HEX...: in bytes.
hex_len() {
    local hex="$*"
    hex=${hex//[[:space:]]/}
    echo $((${#hex} / 2))
}

# send_list DEVICE CDB_BEFORE_LENGTH HEX...: the list's length, and two zeros, end the CDB.
send_list() {
    local len cdb
    len=$(hex_len "${@:3}")
    tr -d '[:space:]' <<<"${*:3}" | tr a-f A-F | basenc --base16 -d >"$SCRATCH/list"
    read -ra cdb < <(sed 's/ //g; s/../& /g' <<<"$2 $(be 4 "$len") 0000")
    assert_status 0 sg_raw --timeout=120 --send="$len" --infile="$SCRATCH/list" "$1" "${cdb[@]}"
}

# alias_entry ALIAS TARGET PORT: an iSCSI name with the address 127.0.0.1.
alias_entry() {
    local name designation
    name="$(printf %s "$2" | basenc --base16 -w 0) $(zeros $((4 - ${#2} % 4)))"
    designation="$name 7f000001 $(be 4 "$3") 00000006"
    echo "$(be 8 "$1") 05000001 $(be 4 "$(hex_len "$designation")") $designation"
}

# change_aliases DEVICE ENTRY...
change_aliases() {
    send_list "$1" "a40b 00000000" "$(be 4 $(($(hex_len "${@:2}") + 4))) 00000000" "${@:2}"
}

# alias_cscd DEVICE_TYPE ALIAS LUN BLOCK_LEN
alias_cscd() {
    echo "e6 $(be 1 "$1") 0000 $(be 2 "$3") $(zeros 6) $(be 8 "$2") $(zeros 8) $(be 4 "$4")"
}

# extended_copy DEVICE CSCDS SEGMENTS
extended_copy() {
    send_list "$1" "8300 $(zeros 8)" \
        "0018 $(be 2 "$(hex_len "$2")") 00000000 $(be 4 "$(hex_len "$3")") 00000000" "$2" "$3"
}
