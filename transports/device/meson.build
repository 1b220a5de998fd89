sources += files('device.c', 'medium.c', 'update.c')
