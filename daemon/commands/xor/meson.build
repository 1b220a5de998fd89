sources += files(
  'xor_commands.c',
  'exchange.c',
  'extended.c',
  'failure.c',
  'rebuild.c',
  'request.c',
  'retained_results.c',
  'xdwrite.c',
  'xpwrite.c',
)
