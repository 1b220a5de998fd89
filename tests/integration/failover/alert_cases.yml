# For "promtool test rules". Each alert stays silent while all is well, and then fires.
rule_files: [../../../systemd/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'xcopyd_lun_ready{lun="1"}', values: 1x10 0x20 }
      - { series: xcopyd_jobs_waiting, values: 0x5 1x25 }
      - { series: 'xcopyd_move_second_disk_up{lun="1"}', values: 1x10 0x20 }
    alert_rule_test:
      - { eval_time: 10m, alertname: XcopydLunNotReady }
      - { eval_time: 10m, alertname: XcopydJobWaiting }
      - { eval_time: 10m, alertname: XcopydMoveLostSecondDisk }
      - eval_time: 30m
        alertname: XcopydLunNotReady
        exp_alerts:
          - exp_labels: { severity: critical, lun: 1 }
            exp_annotations:
              summary: LUN 1 is not ready. "xcopyctl luns" says why.
      - eval_time: 30m
        alertname: XcopydJobWaiting
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A job is waiting for a disk. "xcopyctl jobs" says which.
      - eval_time: 30m
        alertname: XcopydMoveLostSecondDisk
        exp_alerts:
          - exp_labels: { severity: warning, lun: 1 }
            exp_annotations:
              summary: The move of LUN 1 has lost its second disk.
  # Hosts' copies fail all along. A job fails at 130m, and the daemon restarts at 150m.
  - interval: 5m
    input_series:
      - { series: 'xcopyd_copies_total{result="failed"}', values: 0+1x40 }
      - { series: xcopyd_job_last_failure_timestamp_seconds, values: 0x25 7800x3 0x10 }
    alert_rule_test:
      - { eval_time: 125m, alertname: XcopydJobFailed }
      - eval_time: 170m
        alertname: XcopydJobFailed
        exp_alerts:
          - exp_labels: { severity: warning }
            exp_annotations:
              summary: A job has failed. "xcopyctl jobs" says why.
      - { eval_time: 195m, alertname: XcopydJobFailed }
  - interval: 5m
    input_series:
      - { series: 'xcopyd_snapshot_lost{lun="1",name="a"}', values: 0x10 1x10 }
      - { series: 'xcopyd_backup_last_success_timestamp_seconds{lun="1"}', values: 60x340 }
    alert_rule_test:
      - { eval_time: 30m, alertname: XcopydSnapshotLost }
      - { eval_time: 26h, alertname: XcopydBackupOld }
      - eval_time: 1h
        alertname: XcopydSnapshotLost
        exp_alerts:
          - exp_labels: { severity: warning, lun: 1, name: a }
            exp_annotations:
              summary: The snapshot a of LUN 1 is lost.
      - eval_time: 28h
        alertname: XcopydBackupOld
        exp_alerts:
          - exp_labels: { severity: warning, lun: 1 }
            exp_annotations:
              summary: LUN 1 has had no good backup for more than a day.
