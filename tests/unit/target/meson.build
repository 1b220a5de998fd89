programs += files('target_login_test.c', 'target_wire_test.c')
