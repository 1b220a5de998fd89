#!/usr/bin/env bash
# Upgrades the first release's package, which is built from git history, to the one in
# build/package. It does so with dpkg and under systemd, in the guest, while the kernel's initiator
# is writing and a job is running.
release=4472a078ac15afdac7be0708dd55b5f74e4d096c
released=$XCOPYD_BUILD/first-release
if [[ -z ${XCOPYD_IN_GUEST:-} ]]; then
    set -euo pipefail
    if ! compgen -G "$released/xcopyd_*.deb" >/dev/null; then
        rm -rf "$released"
        mkdir -p "$released/xcopyd"
        git -c safe.directory="$XCOPYD_SOURCE" -C "$XCOPYD_SOURCE" archive $release |
            tar -C "$released/xcopyd" -x
        env -C "$released/xcopyd" DEB_BUILD_OPTIONS='noopt noautodbgsym' DEB_CFLAGS_STRIP=-g \
            dpkg-buildpackage --build=binary --no-sign >"$released.log" 2>&1 ||
            { tail -n 30 "$released.log" && false; }
    fi
    XCOPYD_GUEST_SECONDS=1500 exec "$XCOPYD_SOURCE/tests/lib/guest" "$0"
fi
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"
source "$XCOPYD_SOURCE/tests/lib/kernel.sh"

target=iqn.2026-12.org.example:upgraded
portal=127.0.0.1:3260

# systemd is the first process of a namespace, on the guest's own files and network. What this
# machine enables, forbids or has installed of xcopyd is removed from those first.
boot_systemd() {
    rm -rf /etc/{systemd/system,fstab,init.d,xcopyd} /etc/dpkg/dpkg.cfg.d/* /var/lib/xcopyd \
        /lib/systemd/system/*.target.wants /usr/sbin/policy-rc.d /usr/local/{etc,lib/systemd}
    mkdir /etc/systemd/system
    systemd-id128 new >/etc/machine-id
    child_start systemd unshare --mount --pid --fork --mount-proc --kill-child \
        env container=other /lib/systemd/systemd --unit=systemd-journald.service --show-status=no
    wait_until test -S /run/systemd/journal/stdout
    init=$(pgrep -P "$(get systemd.pid)")
    at_exit "[[ -e $SCRATCH/passed ]] || inside journalctl --no-pager --lines 40"
}

inside() { nsenter --mount --pid --target "$init" env PATH=/usr/sbin:/usr/bin "$@"; }
install_package() { inside dpkg --no-triggers --install "$@" | cat; }
field_of() { inside xcopyctl --json jobs | jq -r ".[] | select(.id == $1) | .$2"; }
job_has_begun() { (($(field_of "$1" bytes_done) > 0)); }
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
    local node=(iscsiadm --mode node --targetname "$target" --portal "$portal")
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
    lun=$(wait_until kernel_device $target 1 block)
    designators=$(sg_vpd --page=di_lu --hex "$lun")
    sg_persist --no-inquiry --out --register --param-sark=0x2a --param-aptpl "$lun"
    sg_persist --no-inquiry --out --reserve --param-rk=0x2a --prout-type=3 "$lun"
    cp "$(get disk.path)" "$SCRATCH/model"
    : >"$SCRATCH/written"
    keep_writing "$lun" &
    writer=$!
    wait_until host_has_written 1
    job=$(inside xcopyctl copy --detach --rate 4K "$(get source.url)" "$(get copy.url)")
    wait_until job_has_begun "$job"
    assert_contains "$(inside xcopyctl metrics)" 'xcopyd_build_info{version="0.1.0"}'

    install_package "$XCOPYD_SOURCE"/build/package/xcopyd_*.deb
    assert_contains "$(inside xcopyctl metrics)" \
        "xcopyd_build_info{version=\"$(xcopyd --version | cut -d' ' -f2)\"}"
    assert_matches "$(inside journalctl --unit xcopyd)" "job $job goes on, with [1-9]"
    assert_equal "$(field_of "$job" state)" running
    assert_image_pattern "$(get copy.path)" $((7 * MIB)) "$MIB" 3 $((7 * MIB))
    wait_until host_has_written $(($(wc -l <"$SCRATCH/written") + 2))
    touch "$SCRATCH/enough"
    wait $writer
    cmp "$(get disk.path)" "$SCRATCH/model"
    assert_equal "$(sg_vpd --page=di_lu --hex "$lun")" "$designators"
    assert_contains "$(sg_persist --no-inquiry --read-reservation "$lun")" "Key=0x2a"
    inside xcopyctl resume --rate 1G "$job"
    inside xcopyctl wait "$job" 2>&1 | cat
    assert_image_copied "$(get copy.path)" 0 $((8 * MIB)) 2 0 3
    iscsiadm --mode session --logout
    inside systemctl stop xcopyd
    assert_equal "$(inside systemctl show --value --property Result,NRestarts xcopyd | sort | xargs)" "0 success"
    touch "$SCRATCH/passed"
}

tgt_start array
tgt_add_disk array disk size="$MIB" seed=1
tgt_add_disk array source size=$((8 * MIB)) seed=2
tgt_add_disk array copy size=$((9 * MIB)) seed=3
boot_systemd
install_package "$released"/xcopyd_*.deb
cat >/etc/xcopyd/xcopyd.conf <<CONF
[daemon]
name = $target
[port 1]
listen = $portal
[array a]
portal = $(get array.portal)
[host guest]
initiator = iqn.2026-12.org.example:guest
luns = all
[lun 1]
device = $(get disk.url)
CONF
inside systemctl restart xcopyd
check upgrade_loses_nothing upgrade_loses_nothing
