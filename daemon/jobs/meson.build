sources += files(
  'checks.c',
  'disks.c',
  'entry.c',
  'history.c',
  'jobs.c',
  'json.c',
  'local_disk.c',
  'plan.c',
  'run.c',
  'site.c',
  'twins.c',
)
