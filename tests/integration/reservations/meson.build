programs += files('reservations_test.c')
