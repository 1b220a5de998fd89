#!/usr/bin/env bash
# libiscsi's tools and QEMU find the daemon, log in with CHAP and digests, and move data.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

host=iqn.2026-12.org.example:host
six=$(free_port)
(
    umask 077
    echo the-hosts-secret >"$SCRATCH/host.secret"
    echo the-targets-secret >"$SCRATCH/target.secret"
)
pattern_create "$SCRATCH/lun.img" $((8 * MIB)) 1
xcopyd_start d "[port 1]
listen = 127.0.0.1:@PORT@
[port 2]
listen = [::1]:$six
[lun 1]
device = $SCRATCH/lun.img
[host h]
initiator = $host
chap_user = host
chap_secret_file = $SCRATCH/host.secret
mutual_chap_user = target
mutual_chap_secret_file = $SCRATCH/target.secret
luns = 1"
name=$(get d.name) portal=$(get d.portal) login=host%the-hosts-secret

discovers_both_ports() {
    assert_status 0 iscsi-ls -s -i "$host" "iscsi://$login@$portal"
    assert_contains "$RUN_OUT" "Target:$name Portal:$portal,1"
    assert_contains "$RUN_OUT" "Target:$name Portal:[::1]:$six,2"
    assert_matches "$RUN_OUT" '^Lun:1 +Type:DIRECT_ACCESS'
}

inquire() { run iscsi-inq -i "${2:-$host}" "iscsi://$1"; }

proves_itself() {
    local url="$login@[::1]:$six/$name/1?target_user=target&target_password"
    inquire "$url=the-targets-secret"
    assert_contains "$RUN_OUT" DIRECT_ACCESS
    inquire "$url=another-secret"
    assert_contains "$RUN_ERR" 'Invalid CHAP_R'
}

refuses_with_the_cause() {
    inquire "host%a-wrong-secret@$portal/$name/1"
    assert_contains "$RUN_ERR" 'Authentication failure'
    inquire "$portal/$name/1"
    assert_contains "$RUN_ERR" 'Authentication failure'
    inquire "$login@$portal/$name/1" "$host-2"
    assert_contains "$RUN_ERR" 'Authorization failure'
    inquire "$login@$portal/$name-2/1"
    assert_contains "$RUN_ERR" 'Target not found'
    assert_contains "$(xcopyd_log d)" 'its CHAP secret is wrong'
    assert_lacks "$(xcopyd_log d)" s-secret
}

qemu_moves_data_with_header_digests() {
    local lun="driver=iscsi,transport=tcp,portal=$portal,target=$name,lun=1,initiator-name=$host"
    lun+=,user=host,password-secret=chap,header-digest=crc32c
    local secret=(--object 'secret,id=chap,data=the-hosts-secret')
    pattern_create "$SCRATCH/source.img" $((6 * MIB)) 2
    qemu-img convert "${secret[@]}" -n -W -f raw "$SCRATCH/source.img" --target-image-opts "$lun"
    qemu-img convert "${secret[@]}" --image-opts "$lun" -O raw "$SCRATCH/back.img"
    assert_image_copied "$SCRATCH/lun.img" 0 $((6 * MIB)) 2 0 1
    cmp "$SCRATCH/lun.img" "$SCRATCH/back.img"
}

check "discovery lists the IPv4 and the IPv6 port" discovers_both_ports
check "mutual CHAP works over IPv6" proves_itself
check "a refused login names its cause" refuses_with_the_cause
check "QEMU writes and reads with header digests" qemu_moves_data_with_header_digests
xcopyd_stop d
