shared += {'tokens': files('token_cdbs.c')}
programs += files('token_copy_test.c', 'token_life_test.c', 'token_timing_test.c')
