sources += files('reservations.c')
