# shellcheck shell=bash
# The kernel's iSCSI initiator and target, for scripts that run in the guest.

[[ ${XCOPYD_IN_GUEST:-} ]] || {
    echo "this changes the running kernel, so it runs only under tests/lib/guest" >&2
    exit 1
}

export LIO_NAME=iqn.2026-12.org.example:lio LIO_PORTAL=127.0.0.1:3260
export LIO_URL=iscsi://$LIO_PORTAL/$LIO_NAME
lio_root=/sys/kernel/config/target
lio_group=$lio_root/iscsi/$LIO_NAME/tpgt_1

# lio_export FILE...: serves the files to any initiator, as LUNs that count from
# LIO_FIRST_LUN, or 0.
lio_export() {
    local file store lun=${LIO_FIRST_LUN:-0}
    modprobe -a configfs target_core_file iscsi_target_mod crc32c_generic
    mountpoint -q /sys/kernel/config || mount -t configfs none /sys/kernel/config
    mkdir -p "$lio_root/iscsi"
    mkdir -p "$lio_group/np/$LIO_PORTAL"
    for file; do
        store=$lio_root/core/fileio_0/disk$lun
        mkdir -p "$store" "$lio_group/lun/lun_$lun"
        echo "fd_dev_name=$file,fd_dev_size=$(stat -c %s "$file"),fd_buffered_io=1" >"$store/control"
        echo 1 >"$store/enable"
        echo "0000000$lun" >"$store/wwn/vpd_unit_serial"
        ln -s "$store" "$lio_group/lun/lun_$lun/disk"
        lun=$((lun + 1))
    done
    echo 0 >"$lio_group/attrib/authentication"
    echo 0 >"$lio_group/attrib/demo_mode_write_protect"
    echo 1 >"$lio_group/attrib/generate_node_acls"
    echo 1 >"$lio_group/enable"
}

# lio_read_mib LUN: what initiators have read from it. Its count of bytes written is of no use, as
# that includes LIO's own copies.
lio_read_mib() { cat "$lio_group/lun/lun_$1/statistics/scsi_tgt_port/read_mbytes"; }

# kernel_login TARGET PORT [ISCSISTART_OPTION...]: without pings, which a busy emulator can miss,
# and giving up soon on a target that has gone.
kernel_login() {
    local output
    modprobe -a iscsi_tcp sd_mod sg st crc32c_generic
    output=$(iscsistart -i iqn.2026-12.org.example:guest -t "$1" -g 1 -a 127.0.0.1 -p "$2" \
        -P 'node.conn[0].timeo.noop_out_interval=0' -P node.session.timeo.replacement_timeout=10 \
        "${@:3}" 2>&1) && return
    echo "$output" >&2
    return 1
}

# kernel_device TARGET LUN CLASS: prints the node of class block, scsi_generic or scsi_tape, and
# fails while there is none.
kernel_device() {
    local session node
    for session in /sys/class/iscsi_session/*; do
        [[ $(<"$session/targetname") == "$1" ]] || continue
        for node in "$session"/device/target*/*:"$2/$3"/*; do
            [[ -e /dev/${node##*/} ]] || return 1
            # What udev would do; sg_xcopy opens disks through these links.
            mkdir -p /dev/block /dev/char
            ln -sf "../${node##*/}" "/dev/$([[ $3 == block ]] && echo block || echo char)/$(<"$node/dev")"
            echo "/dev/${node##*/}"
            return
        done
    done
    return 1
}
