sources += files(
  'alias_commands.c',
  'authority.c',
  'binding.c',
  'copy_results.c',
  'operation.c',
  'result_commands.c',
  'xcopy.c',
)
