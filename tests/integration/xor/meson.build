shared += {'xor': files('xor_cdbs.c')}
programs += files(
  'xor_fault_test.c',
  'xor_parity_set_test.c',
  'xor_third_party_test.c',
  'xor_write_test.c',
)
