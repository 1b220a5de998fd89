sources += files(
  'commands.c',
  'exchange.c',
  'extended.c',
  'failure.c',
  'rebuild.c',
  'request.c',
  'saved.c',
  'xdwrite.c',
  'xpwrite.c',
)
