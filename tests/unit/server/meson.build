programs += files('server_lists_test.c')
