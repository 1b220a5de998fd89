#!/usr/bin/env bash
# The systemd template unit and its timer: systemd accepts them, and their command makes a backup.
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

check "systemd accepts the unit and the timer" systemd_accepts_them
check "the unit's command makes a backup" the_command_makes_a_backup
