programs += files('device_test.c', 'disk_identity_test.c')
