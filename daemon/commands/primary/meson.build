sources += files(
  'inquiry.c',
  'mode.c',
  'mode_pages.c',
  'identification.c',
  'reports.c',
  'status.c',
)
