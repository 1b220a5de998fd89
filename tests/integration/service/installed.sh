#!/usr/bin/env bash
# Runs as root in the container of delivery_test.sh: installs xcopyd in both ways, and uses it under
# systemd. The arrays are tgt servers at the addresses that the how-tos name.
set -Eeuo pipefail
trap 'echo "line $LINENO: status $? from: $BASH_COMMAND"; journalctl -n 40 --no-pager' ERR
cd /

prefix=iqn.2026-12.org.example
source=/mnt/disks/source
prefill=/mnt/disks/prefill

# start_array NUMBER NAME ADDRESS IMAGE: LUN 1 holds the image, and LUN 2 the prefill.
start_array() {
    local admin=(tgtadm -C "$1" --lld iscsi --tid 1 --op) lun
    cp "$4" "/run/$2-1"
    cp $prefill "/run/$2-2"
    tgtd -f -C "$1" --iscsi "portal=$3:3260" >/dev/null 2>&1 &
    until "${admin[@]}" new --mode target -T "$prefix:$2" 2>/dev/null; do
        kill -0 $!
        sleep 0.1
    done
    for lun in 1 2; do
        "${admin[@]}" new --mode logicalunit --lun $lun -b "/run/$2-$lun"
    done
    "${admin[@]}" bind --mode target -I ALL
}

start_arrays() {
    local host
    for host in 10 20 30 40; do ip address add 192.0.2.$host/32 dev lo; done
    start_array 1 alpha 192.0.2.20 $source
    start_array 2 beta 192.0.2.30 $prefill
    start_array 3 gamma 192.0.2.40 $source
}

# The file holds the source, and beyond it still the prefill.
assert_copied() {
    local len
    len=$(stat -c %s $source)
    cmp -n "$len" $source "$1"
    cmp -i "$len" $prefill "$1"
}

# has TEXT COMMAND...: the command succeeds, and prints the text.
has() {
    local output
    output=$("${@:2}" 2>&1) || { echo "failed: ${*:2}: $output" && false; }
    [[ $output == *"$1"* ]] || { echo "no \"$1\" from ${*:2}: $output" && false; }
}

fails() { if "$@"; then echo "did not fail: $*" && false; fi 2>&1; }

eventually() {
    local deadline=$((SECONDS + 60))
    until "$@" >/dev/null; do
        ((SECONDS < deadline))
        sleep 0.1
    done
}

# follow HOW_TO [FIRST_STEP [LAST_STEP]]: runs the commands of the installed page, as written.
follow() {
    awk -v first="${2:-0}" -v last="${3:-9}" '/^## [0-9]/ { step++ } /^```/ { on = $0 == "```sh"; next }
        on && step >= first && step <= last' "/usr/share/doc/xcopyd/how-to/$1.md" >/run/steps
    [[ -s /run/steps ]]
    bash -e -o pipefail /run/steps >/run/steps.out 2>&1 || { cat /run/steps.out && false; }
}

as() { setpriv --reuid nobody --regid nogroup "$@"; }

package_installs_and_starts_the_service() {
    dpkg --no-triggers --install /mnt/xcopyd.deb >/run/dpkg.log 2>&1 || { cat /run/dpkg.log && false; }
    systemctl is-active --quiet xcopyd
    has xcopyd stat -c %U "/proc/$(systemctl show --value -p MainPID xcopyd)"
    has WatchdogUSec=1min systemctl show -p WatchdogUSec xcopyd
    has 700 stat -c %a /etc/xcopyd/credentials
    ls /usr/share/man/man{8/xcopyd.8,5/xcopyd.conf.5,1/xcopyctl.1}.gz \
        /usr/share/bash-completion/completions/xcopyctl >/dev/null
}

journal_entries_have_fields() {
    eventually has "ready: " journalctl -u xcopyd XCOPYD_PART=daemon/service PRIORITY=6
}

only_the_group_can_use_the_control_socket() {
    as --groups xcopyd xcopyctl status >/dev/null
    has "ermission" fails as --clear-groups xcopyctl status
}

how_to_migrate_a_lun() {
    follow migrate-a-lun
    assert_copied /run/beta-1
}

sandbox_hides_what_the_user_could_write() {
    install -o xcopyd -m 600 $prefill /srv/disk.img
    has "Read-only file system" fails xcopyctl copy "iscsi://192.0.2.20/$prefix:alpha/1" /srv/disk.img
    mkdir -p /etc/systemd/system/xcopyd.service.d
    printf '[Service]\nReadWritePaths=/srv\n' >/etc/systemd/system/xcopyd.service.d/images.conf
    install -m 644 -t /etc/systemd/system/xcopyd.service.d /usr/share/xcopyd/devices.conf
    systemctl daemon-reload
    systemctl restart xcopyd
    xcopyctl copy "iscsi://192.0.2.20/$prefix:alpha/1" /srv/disk.img >/dev/null
    assert_copied /srv/disk.img
    has "char-sg rw" systemctl show -p DeviceAllow xcopyd
    rm -r /etc/systemd/system/xcopyd.service.d
    systemctl daemon-reload
}

how_to_add_offload() {
    follow add-offload
    assert_copied /run/alpha-2
    has "xcopyd_copied_bytes_total{method=\"read_write\"} $(stat -c %s $source)" xcopyctl metrics
    has "$prefix:hypervisor" cat /run/steps.out
}

bad_file_fails_the_reload_and_not_the_service() {
    echo 'lunz = 3' >>/etc/xcopyd/xcopyd.conf
    fails systemctl reload xcopyd >/dev/null
    sed -i '$d' /etc/xcopyd/xcopyd.conf
    has "$prefix:alpha/2" xcopyctl luns
    eventually has 'unknown key "lunz"' journalctl -u xcopyd -p err
}

has_restarted() { [[ $(systemctl show --value -p NRestarts xcopyd) == 1 ]] && xcopyctl status 2>&1; }

service_comes_back_from_a_crash_with_its_identities() {
    local before
    before=$(xcopyctl --json luns | jq -ce 'map(.designator)')
    systemctl kill --signal=KILL xcopyd
    eventually has_restarted
    [[ $(xcopyctl --json luns | jq -c 'map(.designator)') == "$before" ]]
}

how_to_secure_a_deployment() {
    local admin=(tgtadm -C 3 --lld iscsi --mode account --user xcopyd --op)
    follow secure-a-deployment 1 1
    "${admin[@]}" new --password "$(</etc/xcopyd/credentials/gamma)"
    "${admin[@]}" bind --tid 1
    follow secure-a-deployment 2
    has "refused, as it should be" cat /run/steps.out
    has "DIRECT_ACCESS" cat /run/steps.out
    systemctl reload xcopyd
    xcopyctl copy lun:1 lun:2 >/dev/null
    cmp -n "$(stat -c %s $source)" $source /var/lib/xcopyd/staging.img
    fails grep -qFf <(cat /etc/xcopyd/credentials/*) <(journalctl) /var/lib/xcopyd/state.db*
}

the_backup_unit_makes_a_backup() {
    printf 'LUN=1\nDESTINATION=/var/lib/xcopyd/db.img\nOPTIONS=--rate 1G --verify\n' >/etc/xcopyd/backup-db.env
    systemctl start xcopyd-backup@db.service
    cmp $source /var/lib/xcopyd/db.img
    systemctl enable --quiet --now xcopyd-backup@db.timer
    has " 02:" systemctl show -p NextElapseUSecRealtime xcopyd-backup@db.timer
    systemctl disable --quiet --now xcopyd-backup@db.timer
}

purge_stops_the_service_and_keeps_the_data() {
    dpkg --no-triggers --purge xcopyd >/run/dpkg.log 2>&1
    fails systemctl is-active --quiet xcopyd
    [[ ! -e /usr/sbin/xcopyd && -s /var/lib/xcopyd/state.db ]]
}

meson_installation_does_the_job() {
    rm -rf /etc/xcopyd /etc/systemd/system/xcopyd.service.d /var/lib/xcopyd
    userdel xcopyd
    hash -r
    cp -a /mnt/staged/usr/local /usr/
    rmdir /usr/local/etc/xcopyd/credentials # which is optional
    systemd-sysusers xcopyd.conf 2>/dev/null
    systemctl daemon-reload
    systemctl start xcopyd
    xcopyctl copy "iscsi://192.0.2.20/$prefix:alpha/1" "iscsi://192.0.2.30/$prefix:beta/2" >/dev/null
    assert_copied /run/beta-2
    systemctl stop xcopyd
    has success systemctl show -p Result xcopyd
}

start_arrays
for name in package_installs_and_starts_the_service journal_entries_have_fields \
    only_the_group_can_use_the_control_socket how_to_migrate_a_lun \
    sandbox_hides_what_the_user_could_write how_to_add_offload \
    bad_file_fails_the_reload_and_not_the_service \
    service_comes_back_from_a_crash_with_its_identities how_to_secure_a_deployment \
    the_backup_unit_makes_a_backup \
    purge_stops_the_service_and_keeps_the_data meson_installation_does_the_job; do
    echo "[ RUN      ] $name"
    "$name"
    echo "[       OK ] $name"
done
touch /mnt/passed
