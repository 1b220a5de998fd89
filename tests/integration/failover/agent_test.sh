#!/usr/bin/env bash
# The resource agent's actions and their exit codes, and the alert rules.
if [[ -z ${XCOPYD_UNSHARED:-} ]]; then
    XCOPYD_UNSHARED=1 exec unshare --mount --pid --fork --mount-proc --kill-child bash "$0"
fi
mount -t tmpfs none /run
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

agent=$XCOPYD_SOURCE/systemd/xcopyd.ocf
pid_file=/run/resource-agents/xcopyd-default.pid
mkdir "$SCRATCH/bin"
printf '#!/bin/sh\nexec cat >>%s/syslog\n' "$SCRATCH" >"$SCRATCH/bin/logger"
chmod +x "$SCRATCH/bin/logger"
PATH=$SCRATCH/bin:$PATH

tgt_start array
tgt_add_disk array disk size="$MIB"
text="[daemon]
failover = yes
[array a]
portal = $(get array.portal)
[lun 1]
device = $(get disk.url)"
xcopyd_new d
xcopyd_configure d "$text"
OCF_RESKEY_config=$(get d.config)
export OCF_RESKEY_config

is_stopped() {
    run "$agent" monitor
    ((RUN_STATUS == 7))
}

passes_ocf_tester() {
    assert_status 0 ocf-tester -n tester -o "config=$OCF_RESKEY_config" "$agent"
    assert_status 3 "$agent" promote
    assert_status 2 "$agent"
    assert_status 7 "$agent" monitor further arguments
}

validation_names_the_fault() {
    assert_status 0 "$agent" validate-all
    echo 'lunz = 3' >"$SCRATCH/bad.conf"
    local -A bad_file_status=([validate-all]=6 [start]=2)
    for action in validate-all start; do
        assert_status "${bad_file_status[$action]}" env OCF_RESKEY_config="$SCRATCH/bad.conf" "$agent" $action
        assert_matches "$RUN_ERR" "^ocf-exit-reason:.*lunz"
        assert_status 6 env OCF_RESKEY_config=relative.conf "$agent" $action
        assert_status 5 env OCF_RESKEY_config="$SCRATCH/absent" "$agent" $action
        assert_status 5 env OCF_RESKEY_user=no-such-user "$agent" $action
        mkdir -p "$SCRATCH/empty"
        assert_status 5 env PATH="$SCRATCH/empty" "$agent" $action
    done
}

node_without_the_file_runs_nothing() {
    assert_status 7 env OCF_RESKEY_config="$SCRATCH/absent" "$agent" monitor
    assert_status 0 env OCF_RESKEY_config="$SCRATCH/absent" "$agent" stop
    assert_status 7 "$agent" reload
}

reload_reports_its_outcome() {
    assert_status 0 "$agent" start
    xcopyd_configure d "$text"$'\nlunz = 3'
    assert_status 1 "$agent" reload
    assert_contains "$RUN_ERR" lunz
    assert_status 0 "$agent" monitor
    xcopyd_configure d "$text"
    assert_status 0 "$agent" reload
}

hung_daemon_has_failed_and_is_killed() {
    kill -STOP "$(<$pid_file)"
    assert_status 1 env OCF_RESKEY_CRM_meta_timeout=1500 "$agent" monitor
    assert_status 0 env OCF_RESKEY_CRM_meta_timeout=4500 "$agent" stop
    assert_status 7 "$agent" monitor
}

absent_array_is_no_failure() {
    child_kill array
    assert_status 0 "$agent" start
    assert_status 0 "$agent" monitor
    assert_matches "$(ctl d metrics)" '^xcopyd_lun_ready.* 0$'
}

alerts_fire_on_metrics_that_exist() {
    local metrics name
    metrics=$(ctl d metrics)
    while read -r name; do
        assert_contains "$metrics" "# TYPE $name "
    done < <(grep -o 'xcopyd_[a-z_]*' "$XCOPYD_SOURCE/systemd/alerts.yml")
    assert_status 0 promtool check rules "$XCOPYD_SOURCE/systemd/alerts.yml"
    assert_status 0 promtool test rules "$XCOPYD_SOURCE/tests/integration/failover/alert_cases.yml"
}

crashed_daemon_is_not_running_and_its_number_is_not_trusted() {
    kill -KILL "$(<$pid_file)"
    wait_until is_stopped
    child_start bystander sleep 600
    get bystander.pid >$pid_file
    assert_status 7 "$agent" monitor
    assert_status 0 "$agent" stop
    assert_matches "$(<"/proc/$(get bystander.pid)/status")" '^State:.*[RSD] '
}

# The stand-in's first thread ends, and leaves one that is blocked.
daemon_with_a_thread_left_has_not_stopped() {
    mkdir "$SCRATCH/ending"
    cc -pthread -o "$SCRATCH/ending/xcopyd" -x c - <<'C'
#include <pthread.h>
#include <unistd.h>
static void *block(void *unused) { pause(); return unused; }
int main(void) { pthread_t thread; pthread_create(&thread, 0, block, 0); pthread_exit(0); }
C
    child_start ending "$SCRATCH/ending/xcopyd"
    get ending.pid >$pid_file
    wait_until grep -q '^State:.*Z' "/proc/$(<$pid_file)/status"
    assert_status 1 "$agent" monitor
    assert_status 0 "$agent" stop
    assert_equal "$(child_wait ending)" 143
}

daemon_from_elsewhere_is_seen() {
    xcopyd_restart d
    assert_status 0 "$agent" monitor
    assert_status 1 "$agent" stop
    sed "s,^control *=.*,control = $SCRATCH/other.sock," "$OCF_RESKEY_config" >"$SCRATCH/other.conf"
    assert_status 1 env OCF_RESKEY_config="$SCRATCH/other.conf" "$agent" start
    assert_contains "$(<"$SCRATCH/syslog")" "in use by another xcopyd"
    xcopyd_stop d
}

runs_as_the_given_user() {
    install -d -o nobody /run/own
    install "$XCOPYD_BUILD/daemon/xcopyd" /run/own/
    printf '[daemon]\nstate = state.db\n[port 1]\nlisten = %s\n' "$(get d.portal)" >/run/own/conf
    chmod 644 /run/own/conf
    export OCF_RESKEY_config=/run/own/conf OCF_RESKEY_user=nobody PATH=/run/own:$PATH
    assert_status 0 "$agent" start
    assert_equal "$(stat -c %U /run/own/state.db)" nobody
    assert_status 0 "$agent" stop
    assert_status 7 "$agent" monitor
}

for name in passes_ocf_tester validation_names_the_fault node_without_the_file_runs_nothing \
    reload_reports_its_outcome hung_daemon_has_failed_and_is_killed absent_array_is_no_failure \
    alerts_fire_on_metrics_that_exist crashed_daemon_is_not_running_and_its_number_is_not_trusted \
    daemon_with_a_thread_left_has_not_stopped daemon_from_elsewhere_is_seen runs_as_the_given_user; do
    check "$name" "$name"
done
