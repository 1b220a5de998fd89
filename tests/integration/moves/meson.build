programs += files('move_test.c')
shared += {'moves': files('../jobs/helpers.c', '../tokens/token_cdbs.c', '../xor/xor_cdbs.c')}
