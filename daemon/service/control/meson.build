sources += files(
  'control.c',
  'inspect_requests.c',
  'inspection.c',
  'job_requests.c',
  'metrics.c',
  'move_requests.c',
  'reload_request.c',
  'request_reply.c',
  'request_table.c',
  'resolve.c',
  'snapshot_requests.c',
  'status_reports.c',
)
