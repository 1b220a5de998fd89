programs += files('identity_test.c', 'state_test.c')
