sources += files(
  'geometry.c',
  'intent_log.c',
  'lasting_device.c',
  'lun.c',
  'lun_table.c',
  'mirror.c',
  'move.c',
  'recorded_disk.c',
  'resync.c',
  'switchover.c',
)
