sources += files(
  'intent_log.c',
  'lasting_device.c',
  'lun.c',
  'lun_table.c',
  'recorded_disk.c',
)
