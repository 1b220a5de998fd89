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

      - alert: XcopydJobFailed
        expr: increase(xcopyd_copies_total{result="failed"}[1h]) > 0
        labels:
          severity: warning
        annotations:
          summary: A job or a host's copy has failed. "xcopyctl history" says why.

      - alert: XcopydMoveLostSecondDisk
        expr: xcopyd_move_second_disk_up == 0
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: The move of LUN {{ $labels.lun }} has lost its second disk.
