#!/usr/bin/env bash
# Copies between a Fibre Channel disk and an iSCSI disk over the kernel's own FC stack: FCoE between
# the two ends of a veth pair, with LIO as the array on one end and the daemon's HBA on the other.

[[ ${XCOPYD_IN_GUEST:-} ]] || exec "$XCOPYD_SOURCE/tests/lib/guest" "$0"

# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
# shellcheck source=tests/lib/kernel.sh
source "$XCOPYD_SOURCE/tests/lib/kernel.sh"

array_wwpn=20:00:02:00:00:00:00:0a
hba_wwpn=20:00:02:00:00:00:00:0b
other_wwpn=20:00:02:00:00:00:00:0c
other_hba_wwpn=20:00:02:00:00:00:00:0d
wwpn=${array_wwpn//:/}
store=/sys/kernel/config/target/core/fileio_0/fc
fc_image=/dev/shm/fc.img
disk_bytes=$((3 * MIB))

# add_link ARRAY_END WWPN HBA_END WWPN: a WWPN ends in its interface's MAC address.
add_link() {
    local group=/sys/kernel/config/target/fc/$2/tpgt_1
    ip link add "$1" mtu 2500 type veth peer name "$3" mtu 2500
    ip link set "$1" address "${2#20:00:}"
    ip link set "$3" address "${4#20:00:}"
    mkdir -p "$group/lun/lun_0" "$group/acls/$4/lun_1"
    ln -s "$store" "$group/lun/lun_0/disk"
    ln -s "$group/lun/lun_0" "$group/acls/$4/lun_1/disk"
    echo "$1" >/sys/module/libfcoe/parameters/create_vn2vn
    echo "$3" >/sys/module/libfcoe/parameters/create_vn2vn
    # Only now: libfcoe crashes on a frame that arrives while it is setting a port up.
    ip link set "$1" up
    ip link set "$3" up
}

start_fabric() {
    modprobe -a configfs target_core_file libfc fcoe tcm_fc veth sg
    mount -t configfs none /sys/kernel/config
    mkdir -p "$store" /sys/kernel/config/target/fc
    echo "fd_dev_name=$fc_image,fd_dev_size=$disk_bytes" >"$store/control"
    echo 1 >"$store/enable"
    echo 0123456789abcdef >"$store/wwn/vpd_unit_serial"
    add_link fc0 "$array_wwpn" fc1 "$hba_wwpn"
}

find_fc_disk() {
    local nodes=(/sys/class/fc_remote_ports/*/device/target*/*:1/scsi_generic/sg*)
    [[ -c /dev/${nodes[0]##*/} ]] || return 1
    fc_node=/dev/${nodes[0]##*/}
    n_port_id=$(cut -c 3- "${nodes[0]%%/device/*}/port_id")
    naa=$(cut -c 5- "${nodes[0]%/scsi_generic/*}/wwid")
}

# send CDB LIST: both in hex. Spaces in the list are ignored.
send() {
    local list=${2// /} bytes
    basenc --base16 -d <<<"${list^^}" >"$SCRATCH/list"
    read -ra bytes <<<"${1/LENGTH/$(printf '00 00 00 %02x' $((${#list} / 2)))}"
    run sg_raw --timeout=120 --send=$((${#list} / 2)) --infile="$SCRATCH/list" "$manager" "${bytes[@]}"
}

zeros=0000000000000000
# cscd TYPE PORT TARGET: LUN 1, with 512-byte blocks. TARGET is bytes 12 to 27.
cscd() { echo "$1 00 000$2 0001000000000000 $3 00000200"; }
alias_cscd() { cscd e6 0 "000000000000000$1 $zeros"; }

# copy FROM TO BLOCKS: from block 8 to block 16.
copy() {
    send '83 00 00 00 00 00 00 00 00 00 LENGTH 00 00' "0018 0040 00000000 0000001c 00000000 $1 $2 \
        02000018 0000 0001 0000 $(printf %04x "$3") 0000000000000008 0000000000000010"
}

copies_to_iscsi() {
    pattern_write "$iscsi_image" 0 $((64 * KIB)) 2
    copy "$1" "$iscsi_disk" 32
    assert_equal "$RUN_STATUS $RUN_ERR" "0 $good"
    assert_image_copied "$iscsi_image" $((16 * 512)) $((32 * 512)) 1 $((8 * 512)) 2
}

is_unreachable() {
    copy "$1" "$iscsi_disk" 32
    assert_contains "$RUN_ERR" 'Copy target device not reachable'
}

copies_there_and_back() {
    copy "$(alias_cscd 1)" "$iscsi_disk" 5000
    assert_image_copied "$iscsi_image" $((16 * 512)) $((5000 * 512)) 1 $((8 * 512)) 2
    pattern_write "$iscsi_image" 0 "$disk_bytes" 3
    copy "$iscsi_disk" "$(alias_cscd 2)" 5000
    assert_equal "$RUN_STATUS" 0
    assert_image_copied "$fc_image" $((16 * 512)) $((5000 * 512)) 3 $((8 * 512)) 1
}

resolves_a_url() {
    assert_status 0 ctl d resolve "fc://0X${wwpn^^}/1"
    assert_contains "$RUN_OUT" "$fc_node"
}

jobs_use_the_url() {
    pattern_write "$iscsi_image" 0 "$disk_bytes" 4
    assert_status 0 ctl d copy "$(get disk.url)" "fc://$wwpn/1"
    assert_status 0 xcopyctl copy --standalone "fc://$wwpn/1" "$SCRATCH/saved.img"
    assert_image_pattern "$SCRATCH/saved.img" 0 "$disk_bytes" 4 0
}

# A command that is restarted after SIGCONT shows in the array's count, which is in whole MiB.
# The slow link keeps commands in flight for long enough to be hit.
stopping_repeats_no_command() {
    local counter=/sys/kernel/config/target/core/fileio_0/fc/statistics/scsi_lu/read_mbytes
    local before pid stops=0
    modprobe sch_netem
    tc qdisc add dev fc0 root netem rate 10mbit limit 100000
    before=$(<$counter)
    setpriv --bounding-set -sys_rawio \
        xcopyctl copy --standalone "fc://$wwpn/1" "$SCRATCH/again.img" &>/dev/null &
    pid=$!
    while ((stops++ < 40)) && kill -STOP $pid 2>/dev/null; do
        sleep 0.01
        kill -CONT $pid 2>/dev/null || break
        sleep 0.1
    done
    wait $pid
    assert_image_pattern "$SCRATCH/again.img" 0 "$disk_bytes" 4 0
    (($(<$counter) - before <= 4)) || fail "$(($(<$counter) - before)) MiB were read, not 3"
}

fc_config() {
    printf '[port 3]\nfc = %s\n[port 5]\nfc = %s\n[array san]\nwwpn = %s\n' "$hba_wwpn" "$other_hba_wwpn" "$1"
    printf '[lun 1]\ndevice = naa.%s\nread_only = yes\n' "$naa"
}

has_both_paths() {
    local nodes=(/sys/class/fc_remote_ports/*/device/target*/*:1/scsi_generic/sg*)
    ((${#nodes[@]} == 2)) && [[ -c /dev/${nodes[0]##*/} && -c /dev/${nodes[1]##*/} ]]
}

is_served_by() { [[ $(xcopyd_log "$1") == *"LUN 1 is ready: fc://${2//:/}/1"* ]]; }

another_port_leads_to_the_same_disk() {
    tc qdisc del dev fc0 root
    add_link fc2 "$other_wwpn" fc3 "$other_hba_wwpn"
    wait_until has_both_paths
    xcopyd_start e "$(fc_config "$array_wwpn")"
    wait_until is_served_by e "$array_wwpn"
    xcopyd_reload e "$(fc_config "$array_wwpn, $other_wwpn")"
    assert_status 1 ctl e copy "$iscsi_image" "fc://$other_wwpn/1"
    assert_contains "$RUN_ERR" "is exported read-only as LUN 1"
    assert_lacks "$RUN_ERR" "cannot be told"
    xcopyd_stop e
    xcopyd_configure e "$(fc_config "$other_wwpn")"
    xcopyd_restart e
    wait_until is_served_by e "$other_wwpn"
    assert_status 0 ctl e copy lun:1 "$SCRATCH/other.img"
    assert_image_pattern "$SCRATCH/other.img" 0 "$disk_bytes" 4 0
    xcopyd_stop e
}

pattern_create "$fc_image" "$disk_bytes" 1
start_fabric
tgt_start array stock=1
tgt_add_disk array disk size="$disk_bytes" seed=2
iscsi_image=$(get disk.path)
iscsi_disk=$(cscd e5 0 "7f000001 00000000 0000 $(printf %04x "$(get array.port)") 0000 0006")
xcopyd_start d "[port 2]
initiator = iqn.2026-12.org.example:copier
[port 3]
fc = $hba_wwpn
[port 4]
fc = 20:00:00:00:00:00:00:04
[array san]
wwpn = $array_wwpn
[array ip]
portal = $(get array.portal)"
kernel_login "$(get d.name)" "$(get d.port)"
wait_until kernel_device "$(get d.name)" 0 scsi_generic
manager=$(kernel_device "$(get d.name)" 0 scsi_generic)
wait_until find_fc_disk
wait_until sg_turs "$manager"

send 'a4 0b 00 00 00 00 LENGTH 00 00' "$zeros \
    0000000000000001 00000000 00000008 $wwpn \
    0000000000000002 00000001 0000000c $wwpn 00$n_port_id \
    0000000000000003 00000001 0000000c $wwpn 00fffff0"
assert_equal "$RUN_STATUS" 0
good=$RUN_ERR

check "E0h names the disk" copies_to_iscsi "$(cscd e0 0 "$wwpn $zeros")"
check "E1h names the disk" copies_to_iscsi "$(cscd e1 0 "$zeros 00$n_port_id 00000000")"
check "E2h names the disk, through a named HBA" \
    copies_to_iscsi "$(cscd e2 3 "$wwpn 00$n_port_id 00000000")"
check "E4h finds it by a scan" copies_to_iscsi "e4000000 01030010 $naa 00000000 00000200"
check "E2h with another ID is refused" is_unreachable "$(cscd e2 0 "$wwpn 00fffff0 00000000")"
check "an alias with another ID is refused" is_unreachable "$(alias_cscd 3)"
check "an HBA that does not see the port is refused" is_unreachable "$(cscd e0 4 "$wwpn $zeros")"
check "both alias formats copy, to iSCSI and back" copies_there_and_back
check "a URL resolves to the SG device" resolves_a_url
check "jobs and --standalone use an FC disk" jobs_use_the_url
check "SIGSTOP repeats no command, and CAP_SYS_RAWIO is not needed" stopping_repeats_no_command
xcopyd_stop d
check "a LUN named by its designator is the same through another WWPN" \
    another_port_leads_to_the_same_disk
