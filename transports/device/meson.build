sources += files('device.c', 'driver.c', 'identity.c', 'interlock.c', 'medium.c', 'tell_apart.c', 'update.c')
