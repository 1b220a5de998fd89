sources += files('device.c', 'identity.c', 'medium.c', 'tell_apart.c', 'update.c')
