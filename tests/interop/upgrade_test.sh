#!/usr/bin/env bash
# Replaces the first release by this build, as the package's scripts do (stop, then start), under a
# kernel initiator that is writing and a job that is running. The release is built from git history.
release=4472a078ac15afdac7be0708dd55b5f74e4d096c
released=$XCOPYD_BUILD/first-release
if [[ -z ${XCOPYD_IN_GUEST:-} ]]; then
    set -euo pipefail
    if [[ ! -f $released/build/build.ninja ]]; then
        mkdir -p "$released"
        git -c safe.directory="$XCOPYD_SOURCE" -C "$XCOPYD_SOURCE" archive $release | tar -C "$released" -x
        meson setup --buildtype=plain -Doptimization=0 "$released/build" "$released" >/dev/null
    fi
    ninja --quiet -C "$released/build" daemon/xcopyd daemon/xcopyctl
    exec "$XCOPYD_SOURCE/tests/lib/guest" "$0"
fi
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
source "$XCOPYD_SOURCE/tests/lib/kernel.sh"

old_ctl() { "$released/build/daemon/xcopyctl" --config "$(get d.config)" "$@"; }
job_has_begun() { (($(old_ctl --json jobs | jq ".[0].bytes_done") > 0)); }
host_has_written() { (($(wc -l <"$SCRATCH/written") >= $1)); }

# Each round writes 64 KiB of new bytes to the LUN and to a model of it, and compares the two.
keep_writing() {
    local round file
    for ((round = 0; ; round++)); do
        [[ ! -e $SCRATCH/enough ]] || return 0
        head -c 64K /dev/urandom >"$SCRATCH/piece"
        for file in "$SCRATCH/model" "$1"; do
            dd if="$SCRATCH/piece" of="$file" bs=64K seek=$((round % 16)) conv=notrunc,fsync status=none
        done
        dd if="$1" bs=1M count=1 iflag=direct status=none | cmp - "$SCRATCH/model"
        echo >>"$SCRATCH/written"
    done
}

# Only iscsid logs in again after a connection is lost, so kernel_login will not do.
log_in() {
    local node=(iscsiadm --mode node --targetname "$(get d.name)" --portal "$(get d.portal)")
    modprobe -a iscsi_tcp sd_mod crc32c_generic
    mkdir -p /run/lock/iscsi
    echo InitiatorName=iqn.2026-12.org.example:guest >/etc/iscsi/initiatorname.iscsi
    sed -i '/^iscsid.startup/d' /etc/iscsi/iscsid.conf
    child_start iscsid iscsid --foreground
    "${node[@]}" --op new
    "${node[@]}" --op update --name 'node.conn[0].timeo.noop_out_interval' --value 0
    wait_until "${node[@]}" --login
}

upgrade_loses_nothing() {
    local lun designators writer job
    log_in
    lun=$(wait_until kernel_device "$(get d.name)" 1 block)
    designators=$(sg_vpd --page=di_lu --hex "$lun")
    sg_persist --no-inquiry --out --register --param-sark=0x2a --param-aptpl "$lun"
    sg_persist --no-inquiry --out --reserve --param-rk=0x2a --prout-type=3 "$lun"
    cp "$(get disk.path)" "$SCRATCH/model"
    : >"$SCRATCH/written"
    keep_writing "$lun" &
    writer=$!
    wait_until host_has_written 1
    job=$(old_ctl copy --detach --rate 128K "$(get source.url)" "$(get copy.url)")
    wait_until job_has_begun

    xcopyd_restart d
    assert_image_pattern "$(get copy.path)" $((7 * MIB)) "$MIB" 3 $((7 * MIB))
    wait_until host_has_written $(($(wc -l <"$SCRATCH/written") + 2))
    touch "$SCRATCH/enough"
    wait $writer
    cmp "$(get disk.path)" "$SCRATCH/model"
    assert_equal "$(sg_vpd --page=di_lu --hex "$lun")" "$designators"
    assert_contains "$(sg_persist --no-inquiry --read-reservation "$lun")" "Key=0x2a"
    ctl d wait "$job" 2>&1 | cat
    assert_image_copied "$(get copy.path)" 0 $((8 * MIB)) 2 0 3
    iscsiadm --mode session --logout
    xcopyd_stop d
}

tgt_start array
tgt_add_disk array disk size="$MIB" seed=1
tgt_add_disk array source size=$((8 * MIB)) seed=2
tgt_add_disk array copy size=$((9 * MIB)) seed=3
xcopyd_new d
xcopyd_configure d "[array a]
portal = $(get array.portal)
[lun 1]
device = $(get disk.url)"
xcopyd_restart d "$released/build/daemon/xcopyd" --config "$(get d.config)"
check upgrade_loses_nothing upgrade_loses_nothing
