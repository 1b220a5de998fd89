#!/usr/bin/env bash
# `backup` from a shell, and its systemd template unit and timer.
# shellcheck source=tests/lib/fixtures/fixtures.sh
source "$XCOPYD_SOURCE/tests/lib/fixtures/fixtures.sh"

cd "$SCRATCH"
sed "s|@bin_dir@|$XCOPYD_BUILD/daemon|; s|@config_dir@|$SCRATCH|" \
    "$XCOPYD_SOURCE/systemd/xcopyd-backup@.service.in" >xcopyd-backup@.service
cp "$XCOPYD_SOURCE/systemd/xcopyd-backup@.timer" .

systemd_accepts_them() {
    assert_status 0 systemd-analyze verify --man=no ./xcopyd-backup@db.service ./xcopyd-backup@db.timer
    assert_lacks "$RUN_ERR" xcopyd-backup
}

the_command_makes_a_backup() {
    pattern_create "$SCRATCH/disk.img" "$MIB" 1
    xcopyd_start d "[lun 1]
device = $SCRATCH/disk.img"
    LUN=1 DESTINATION=$SCRATCH/backup.img OPTIONS="--control $(get d.control)" \
        bash -c "$(sed -n 's/^ExecStart=//p' xcopyd-backup@.service)"
    cmp disk.img backup.img
    xcopyd_stop d
}

on_terminal() {
    printf '%b' "$1" >keys
    script -qefc "$(printf '%q ' "$XCOPYD_BUILD/daemon/xcopyctl" "${@:2}")" /dev/null <keys
}

only_a_replaced_destination_is_asked_about() {
    mkfs.ext4 -qF -O ^has_journal disk.img
    xcopyd_start asks "[lun 1]
device = $SCRATCH/disk.img"
    local backup=(--config "$(get asks.config)" backup lun:1 vault.img)
    assert_status 0 xcopyctl "${backup[@]}"
    assert_status 0 on_terminal '' "${backup[@]}"
    assert_status 0 xcopyctl "${backup[@]}" --dry-run
    assert_lacks "$RUN_OUT" overwrites
    mkfs.ext4 -qF -O ^has_journal -L precious other.img 1M
    cp other.img precious.img
    mv other.img vault.img
    assert_status 1 on_terminal 'n\n' "${backup[@]}"
    cmp precious.img vault.img
    xcopyd_stop asks
}

the_ninth_destination_displaces_the_first() {
    xcopyd_start many "[lun 1]
device = $SCRATCH/disk.img"
    for n in {1..9}; do assert_status 0 ctl many backup lun:1 "vault-$n.img"; done
    assert_equal "$(ctl many snapshot list --json | jq length)" 8
    assert_equal "$(ctl many backup --json lun:1 vault-2.img | jq .incremental)" true
    assert_equal "$(ctl many backup --json lun:1 vault-1.img | jq .incremental)" false
    xcopyd_stop many
}

check "systemd accepts the unit and the timer" systemd_accepts_them
check "the unit's command makes a backup" the_command_makes_a_backup
check "only a destination that has been replaced is asked about" only_a_replaced_destination_is_asked_about
check "the ninth destination displaces the first" the_ninth_destination_displaces_the_first
