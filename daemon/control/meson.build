sources += files(
  'control.c',
  'dispatch.c',
  'job_requests.c',
  'metrics.c',
  'reload.c',
  'reports.c',
  'resolve.c',
)
