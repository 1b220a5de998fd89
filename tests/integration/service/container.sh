#!/usr/bin/env bash
# container.sh FOLDER: boots systemd on a throw-away overlay of this machine's root, with
# FOLDER/shared at /mnt, runs /mnt/installed.sh there, and powers off. Start it in a mount namespace
# of its own, so that nothing outlasts it.
set -euo pipefail

folder=$1
root=$folder/container/root

make_root() {
    mkdir "$folder/container"
    mount -t tmpfs container "$folder/container"
    mkdir "$folder"/container/{upper,work,root}
    mount -t overlay -o "lowerdir=/,upperdir=$folder/container/upper,workdir=$folder/container/work" \
        root "$root"
    # What this machine enables, forbids, mounts or has installed of xcopyd is not the container's.
    # Under chroot, so that no link can lead out of the overlay.
    chroot "$root" bash -ec '
        rm -rf /etc/{systemd/system,fstab,init.d,machine-id,xcopyd} /etc/dpkg/dpkg.cfg.d/* \
            /lib/systemd/system/*.target.wants /usr/sbin/policy-rc.d /usr/local/{etc,lib/systemd} \
            /var/lib/xcopyd
        mkdir -p /etc/systemd/system'
    systemd-id128 new >"$root/etc/machine-id"
    cat >"$root/etc/systemd/system/test.service" <<'UNIT'
[Unit]
DefaultDependencies=no
Wants=systemd-journald.service
After=systemd-journald.service
SuccessAction=exit-force
FailureAction=exit-force

[Service]
ExecStart=/bin/bash /mnt/installed.sh
# tgtd ignores SIGTERM.
KillSignal=SIGKILL
StandardOutput=file:/mnt/output
UNIT
}

# systemd-nspawn uses fixed names below its own control group, so two would meet without this.
groups=()
make_cgroups() {
    local mount path
    for mount in /sys/fs/cgroup{,/unified,/systemd}; do
        [[ -e $mount/cgroup.procs ]] || continue
        if [[ $mount == */systemd ]]; then
            path=$(sed -n 's/^[0-9]*:name=systemd://p' /proc/self/cgroup)
        else
            path=$(sed -n 's/^0:://p' /proc/self/cgroup)
        fi
        groups+=("$mount${path%/}/xcopyd-test-$$")
        mkdir "${groups[-1]}"
    done
}

remove_cgroups() {
    ((${#groups[@]} == 0)) || find "${groups[@]}" -depth -type d -delete
}

trap remove_cgroups EXIT
mount -t tmpfs run /run
make_root
make_cgroups
(
    for group in "${groups[@]}"; do echo $BASHPID >"$group/cgroup.procs"; done
    exec timeout --kill-after=10 240 systemd-nspawn --quiet --directory="$root" --boot \
        --machine=xcopyd-test --register=no --keep-unit --private-network --link-journal=no \
        --resolv-conf=off --console=read-only --bind="$folder/shared:/mnt" \
        -- systemd.unit=test.service
)
