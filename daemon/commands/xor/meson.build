sources += files(
  'difference.c',
  'extended.c',
  'rebuild.c',
  'retained_results.c',
  'xdwrite.c',
  'xor_commands.c',
  'xor_operation.c',
  'xor_request.c',
  'xpwrite.c',
)
