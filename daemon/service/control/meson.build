sources += files(
  'control.c',
  'request_table.c',
  'job_requests.c',
  'metrics.c',
  'reload_request.c',
  'status_reports.c',
  'resolve.c',
)
