sources += files(
  'checks.c',
  'disks.c',
  'history_row.c',
  'jobs.c',
  'job_spec.c',
  'run.c',
  'daemon_env.c',
)
