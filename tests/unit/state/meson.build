shared += {'state': files('opening.c')}
programs += files('history_test.c', 'identity_test.c', 'state_test.c')
