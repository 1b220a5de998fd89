sources += files(
  'database.c',
  'identify.c',
  'names.c',
  'ports.c',
  'saved.c',
  'schema.c',
  'sql.c',
  'state.c',
  'units.c',
)
