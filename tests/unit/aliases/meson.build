shared += {'aliases': files('checks.c')}
programs += files(
  'alias_list_test.c',
  'designation_test.c',
  'locator_test.c',
  'source_parsers_test.c',
)
