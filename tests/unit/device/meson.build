programs += files('device_test.c')
