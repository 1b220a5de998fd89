programs += files('takeover_test.c')
