programs += files('intent_log_test.c', 'lasting_device_test.c')
