#!/usr/bin/env bash
# Two Pacemaker nodes, each in namespaces of its own, on a bridge that leads nowhere. A host writes
# and checks under a reservation, beside a job and a move, while the active node is killed, cut off
# and put on standby in turn. XCOPYD_TAKEOVERS says how many times. The move is copying for the first
# third of them, then ready, then switched. Several runs can share a machine.
#
# The host and the array are at 192.0.2.254, the nodes at .1 and .2, and the portal at .10.
if [[ -z ${XCOPYD_UNSHARED:-} ]]; then
    XCOPYD_UNSHARED=1 exec unshare --net --mount --pid --fork --mount-proc --kill-child bash "$0"
fi
mount -t tmpfs none /run
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

takeovers=${XCOPYD_TAKEOVERS:-1}
target=iqn.2026-12.org.example:cluster
config=$SCRATCH/xcopyd.conf
# At this rate, the job and the move last more than four minutes for each takeover.
disk_bytes=$(((7 + takeovers) * MIB))
rate=4K

make_network() {
    ip link set lo up
    ip link add br0 up address 02:00:00:00:00:fe type bridge
    ip address add 192.0.2.254/24 dev br0
}

# A node lives until a line comes through its FIFO, and holds its lock until all of it has died.
install_agents() {
    mkdir -p /run/added/{sbin,ocf/resource.d/xcopyd} "$SCRATCH/bin"
    cp "$XCOPYD_SOURCE/systemd/xcopyd.ocf" /run/added/ocf/resource.d/xcopyd/xcopyd
    cat >/run/added/sbin/fence_test <<AGENT
#!/bin/sh
input=\$(cat)
node=\$(echo "\$input" | sed -n 's/^nodename=//p')
case \$input in
*action=metadata*) echo '<resource-agent name="fence_test"><parameters/><actions/></resource-agent>' ;;
*action=off* | *action=reboot*)
    ip link show eth0 | grep -q LOWER_UP || exit 1
    echo 1<>"$SCRATCH/\$node.switch"
    flock "$SCRATCH/\$node.power" true ;;
esac
AGENT
    printf '#!/bin/sh\nexec cat >>%s/xcopyd.log\n' "$SCRATCH" >"$SCRATCH/bin/logger"
    chmod +x /run/added/sbin/fence_test "$SCRATCH/bin/logger"
    ln -s "$SCRATCH/bin/logger" "$XCOPYD_BUILD"/daemon/xcopy{d,ctl} /run/added/sbin/
    mount -t overlay -o lowerdir=/run/added/sbin:/usr/sbin none /usr/sbin
    mount -t overlay -o lowerdir=/run/added/ocf:/usr/lib/ocf none /usr/lib/ocf
}

configure_cluster() {
    cat >/run/corosync.conf <<CONF
totem {
  version: 2
  cluster_name: test
  crypto_cipher: none
  crypto_hash: none
}
system {
  sched_rr: no
  priority: max
  move_to_root_cgroup: no
}
quorum {
  provider: corosync_votequorum
  two_node: 1
}
nodelist {
$(for n in 1 2; do printf 'node {\nname: node%s\nnodeid: %s\nring0_addr: 192.0.2.%s\n}\n' $n $n $n; done)
}
CONF
    mount --bind /run/corosync.conf /etc/corosync/corosync.conf
    cat >"$SCRATCH/cib.xml" <<CIB
<cib validate-with="pacemaker-3.0" admin_epoch="0" epoch="1" num_updates="0"><configuration>
  <crm_config><cluster_property_set id="options">
    <nvpair id="deadtime" name="dc-deadtime" value="5s"/>
  </cluster_property_set></crm_config>
  <nodes/>
  <resources>
    <primitive id="fence" class="stonith" type="fence_test"><instance_attributes id="fence-a">
      <nvpair id="hosts" name="pcmk_host_list" value="node1 node2"/>
    </instance_attributes></primitive>
    <group id="copying">
      <primitive id="address" class="ocf" provider="heartbeat" type="IPaddr2">
        <instance_attributes id="address-a"><nvpair id="ip" name="ip" value="192.0.2.10"/></instance_attributes>
      </primitive>
      <primitive id="xcopyd" class="ocf" provider="xcopyd" type="xcopyd">
        <instance_attributes id="xcopyd-a"><nvpair id="config" name="config" value="$config"/></instance_attributes>
        <operations><op id="monitor" name="monitor" interval="10s"/></operations>
      </primitive>
    </group>
  </resources>
  <constraints/>
  <rsc_defaults><meta_attributes id="stay"><nvpair id="sticky" name="resource-stickiness" value="100"/></meta_attributes></rsc_defaults>
  <op_defaults><meta_attributes id="patient"><nvpair id="timeout" name="timeout" value="60s"/></meta_attributes></op_defaults>
</configuration><status/></cib>
CIB
}

configure_xcopyd() {
    tgt_start array host=192.0.2.254
    tgt_add_disk array old size=$disk_bytes
    tgt_add_disk array new size=$disk_bytes seed=3
    tgt_add_disk array source size=$disk_bytes seed=1
    tgt_add_disk array copy size=$((disk_bytes + MIB)) seed=2
    tgt_add_disk array backup size=$disk_bytes seed=5
    pattern_write "$(get old.path)" "$MIB" $((disk_bytes - MIB)) 4
    cat >"$config" <<CONF
[daemon]
name = $target
failover = yes
state = $SCRATCH/state/state.db
[port 1]
listen = 192.0.2.10
[array a]
portal = $(get array.portal)
[host tester]
initiator = iqn.2026-12.org.example:host
luns = all
[lun 1]
device = $(get old.url)
CONF
}

declare -A init
power_on() {
    [[ -p $SCRATCH/$1.switch ]] || mkfifo "$SCRATCH/$1.switch"
    ip netns add "$1"
    ip link add "$1" master br0 up type veth peer name eth0 netns "$1"
    ip -n "$1" address add "192.0.2.${1#node}/24" dev eth0
    ip -n "$1" link set eth0 up
    ip -n "$1" link set lo up
    flock -o "$SCRATCH/$1.power" ip netns exec "$1" \
        unshare --mount --uts --ipc --pid --fork --mount-proc --kill-child sh -ec "
        hostname $1
        for d in /run /dev/shm /var/lib/corosync /var/lib/pacemaker /var/log; do mount -t tmpfs none \$d; done
        install -d -o hacluster -g haclient /var/lib/pacemaker/cib /var/lib/pacemaker/pengine /var/log/pacemaker
        install -o hacluster -g haclient -m 600 $SCRATCH/cib.xml /var/lib/pacemaker/cib/
        corosync
        pacemakerd &
        head -n 1 <>$SCRATCH/$1.switch" >"$SCRATCH/$1.log" 2>&1 \
        {fixture_requests}>&- {fixture_replies}<&- &
    init[$1]=$!
}

# Its namespace would keep the floating address.
remove_node() {
    wait "${init[$1]}"
    ip link delete "$1"
    ip netns delete "$1"
}

on() { nsenter --all --target "$(pgrep -P "$(pgrep -P "${init[$1]}")")" "${@:2}"; }
has_address() { [[ $(ip -n "$1" address 2>/dev/null) == *192.0.2.10/* ]]; }
active_node() { if has_address node1; then echo node1; else echo node2; fi; }
control() { on "$(active_node)" xcopyctl --config "$config" "$@"; }

await() {
    local deadline=$((SECONDS + 150))
    until "$@" >/dev/null 2>&1; do
        ((SECONDS < deadline)) || fail "gave up waiting for: $*"
        sleep 0.5
    done
}

show_logs() {
    [[ ! -e $SCRATCH/passed ]] || return 0
    tail -n 30 "$SCRATCH/xcopyd.log" "$(get host.log)"
    for node in node1 node2; do
        on $node grep -E '(notice|warning|error):' /var/log/pacemaker/pacemaker.log | tail -n 30
    done
}

is_settled() {
    [[ $(on "$1" crm_mon -1) == *'Online: [ node1 node2 ]'* ]] &&
        on "$1" crm_resource --wait --timeout 60s
}

times_served() { grep -c '^served again' "$(get host.out)" || true; }
is_served_again() { (($(times_served) > $1)) || [[ -s $(get host.log) ]]; }

start_work() {
    await control status
    await is_settled node1
    control backup lun:1 "$(get backup.url)"
    child_start host "$XCOPYD_BUILD/tests/integration/failover/reconnecting_host" 192.0.2.10 $target
    await grep reserved "$(get host.out)"
    job=$(control copy --detach --rate $rate "$(get source.url)" "$(get copy.url)")
    move=$(control move --detach --rate $rate lun:1 "$(get new.url)")
}

field_of() { control --json jobs "$1" | jq -r "first(.. | .$2? // empty)"; }
move_is() { [[ $(field_of "$move" phase) == "$1" ]]; }

phase=copying
# advance_move THIRDS: takes it to the phase for that many thirds of the takeovers.
advance_move() {
    if (($1 >= 1)) && [[ $phase == copying ]]; then
        control resume --rate 1G "$move" >/dev/null
        phase=ready
    fi
    await move_is $phase
    if (($1 >= 2)) && [[ $phase == ready ]]; then
        control cutover "$move"
        phase=switched
    fi
}

# take_over killed|cut_off|on_standby. A node dies with its link down, so that it says no goodbye.
take_over() {
    local active=node1 other=node2 before
    await is_settled node1
    has_address node1 || active=node2 other=node1
    advance_move $((3 * done_count / takeovers))
    assert_equal "$(field_of "$job" state) $(field_of "$move" state)" "running running"
    before=$(times_served)
    case $1 in
    killed) ip link set $active down && echo 1<>"$SCRATCH/$active.switch" ;;
    cut_off) ip link set $active down ;;
    on_standby) on $other crm_standby --node $active --update on ;;
    esac
    await has_address $other
    await is_served_again "$before"
    assert_equal "$(<"$(get host.log)")" ""
    echo "$active $1, move $phase: $(tail -n 1 "$(get host.out)")"
    [[ $1 == on_standby ]] || remove_node $active
    ((++done_count < takeovers)) || return 0
    if [[ $1 == on_standby ]]; then
        on $other crm_standby --node $active --delete
    else
        power_on $active
    fi
}

is_current() { control metrics | grep -q '^xcopyd_move_current.* 1$'; }

nothing_is_lost() {
    control resume --rate 1G "$job" >/dev/null
    control wait "$job"
    assert_image_copied "$(get copy.path)" 0 $disk_bytes 1 0 2
    advance_move 2
    await is_current
    kill -TERM "$(get host.pid)"
    assert_equal "$(child_wait host)" 0
    control backup lun:1 "$(get backup.url)"
    cmp "$(get backup.path)" "$(get new.path)"
    control commit "$move"
    cmp "$(get old.path)" "$(get new.path)"
    assert_image_pattern "$(get new.path)" "$MIB" $((disk_bytes - MIB)) 4 "$MIB"
    assert_contains "$(<"$SCRATCH/xcopyd.log")" "job $job goes on"
    assert_lacks "$(<"$SCRATCH/xcopyd.log")" Sanitizer
    sort -k4 -n "$(get host.out)" | awk '/^served/ { pause[++n] = $4 }
        END { print n " pauses: median " pause[int((n + 1) / 2)] " s, longest " pause[n] " s" }'
}

make_network
configure_xcopyd
install_agents
configure_cluster
power_on node1
power_on node2
at_exit show_logs
start_work
faults=(killed cut_off on_standby)
for ((done_count = 0; done_count < takeovers;)); do
    check "takeover_$done_count" take_over "${faults[done_count % 3]}"
done
check nothing_is_lost nothing_is_lost
touch "$SCRATCH/passed"
