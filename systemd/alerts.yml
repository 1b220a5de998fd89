# Prometheus alert rules for what "xcopyctl metrics" prints.
groups:
  - name: xcopyd
    rules:
      - alert: XcopydLunNotReady
        expr: xcopyd_lun_ready == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: LUN {{ $labels.lun }} is not ready. "xcopyctl luns" says why.

      - alert: XcopydJobWaiting
        expr: xcopyd_jobs_waiting > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A job is waiting for a disk. "xcopyctl jobs" says which.

      # For an hour, even if the daemon restarts or moves to another node meanwhile.
      - alert: XcopydJobFailed
        expr: time() - max_over_time(xcopyd_job_last_failure_timestamp_seconds[1h]) < 3600
        labels:
          severity: warning
        annotations:
          summary: A job has failed. "xcopyctl jobs" says why.

      - alert: XcopydMoveLostSecondDisk
        expr: xcopyd_move_second_disk_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The move of LUN {{ $labels.lun }} has lost its second disk.

      - alert: XcopydSnapshotLost
        expr: xcopyd_snapshot_lost == 1
        labels:
          severity: warning
        annotations:
          summary: The snapshot {{ $labels.name }} of LUN {{ $labels.lun }} is lost.

      # Suits a daily backup. The hour's wait is for a first one, until whose end the time is 0.
      - alert: XcopydBackupOld
        expr: time() - xcopyd_backup_last_success_timestamp_seconds > 26 * 3600
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: LUN {{ $labels.lun }} has had no good backup for more than a day.
