sources += files(
  'alias_commands.c',
  'authority.c',
  'binding.c',
  'listed.c',
  'operation.c',
  'result_commands.c',
  'xcopy.c',
)
