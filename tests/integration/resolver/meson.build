programs += files(
  'resolver_authority_test.c',
  'resolver_designators_test.c',
  'resolver_fc_test.c',
  'resolver_names_test.c',
)
