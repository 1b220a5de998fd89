programs += files('lasting_device_test.c')
