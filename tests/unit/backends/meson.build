programs += files('remote_parsers_test.c')
