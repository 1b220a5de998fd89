#!/usr/bin/env bash
# Linux as a host and as an array. The parts share one boot of the guest, one daemon, and its LUNs:
# 1 on the array alpha, and 2 and 3 on beta. The names of parts as arguments run only those.
[[ ${XCOPYD_IN_GUEST:-} ]] || exec "$XCOPYD_SOURCE/tests/lib/guest" "$0" "$@"
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
source "$XCOPYD_SOURCE/tests/lib/kernel.sh"
source "$XCOPYD_SOURCE/tests/interop/raw.sh"

export DISK_BYTES=$((8 * MIB))

start_peers() {
    tgt_start alpha
    tgt_start beta
    tgt_add_disk alpha disk1 size=$DISK_BYTES seed=1
    tgt_add_disk beta disk2 size=$DISK_BYTES seed=2
    tgt_add_disk beta disk3 size=$DISK_BYTES seed=3
    xcopyd_start d "[array loopback]
network = 127.0.0.1/32
[lun 1]
device = $(get disk1.url)
[lun 2]
device = $(get disk2.url)
[lun 3]
device = $(get disk3.url)"
}

# device TARGET LUN CLASS
device() { wait_until kernel_device "$@"; }

# decodes COMMAND... -- EXTENDED_REGEX...
decodes() {
    local command=() wanted
    while [[ $1 != -- ]]; do
        command+=("$1")
        shift
    done
    assert_status 0 "${command[@]}"
    assert_equal "$RUN_ERR" ""
    for wanted in "${@:2}"; do assert_matches "$RUN_OUT" "$wanted"; done
}

the_kernel_logs_in() {
    kernel_login "$(get d.name)" "$(get d.port)" -P 'node.conn[0].iscsi.HeaderDigest=CRC32C'
    assert_equal "$(cat /sys/class/iscsi_connection/*/header_digest)" 1
    MANAGER=$(device "$(get d.name)" 0 scsi_generic)
    LUN1=$(device "$(get d.name)" 1 block)
    LUN2=$(device "$(get d.name)" 2 block)
    LUN3=$(device "$(get d.name)" 3 block)
    export MANAGER LUN1 LUN2 LUN3
    wait_until sg_turs "$MANAGER" &>/dev/null # takes the unit attention, as sd does for the disks
    assert_equal "$(blockdev --getsize64 "$LUN3")" $DISK_BYTES
}

start_peers
check "the kernel's initiator logs in and finds the LUNs" the_kernel_logs_in
(($# > 0)) || set -- clone decoding odx tape backup lio move
for part; do
    # shellcheck source=/dev/null
    source "$XCOPYD_SOURCE/tests/interop/linux/$part.sh"
done
check "the daemon stops cleanly with the kernel logged in" xcopyd_stop d
