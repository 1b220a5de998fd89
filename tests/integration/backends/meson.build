programs += files('remote_tgt_test.c')
