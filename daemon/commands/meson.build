subdir('primary')
subdir('block')
subdir('reservations')
subdir('xcopy')
subdir('tokens')
subdir('xor')

sources += files(
  'command_table.c',
  'copy_vpd.c',
)
