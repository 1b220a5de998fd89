sources += files(
  'config_summary.c',
  'flags.c',
  'option_table.c',
  'parts.c',
  'reload.c',
  'service.c',
  'systemd.c',
)
mains += {'xcopyd': files('xcopyd.c')}
