sources += files('lasting_device.c', 'lun.c', 'lun_table.c', 'recorded_disk.c')
