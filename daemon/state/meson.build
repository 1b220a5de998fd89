sources += files(
  'database.c',
  'history.c',
  'identify.c',
  'identity_json.c',
  'json.c',
  'names.c',
  'ports.c',
  'unit_texts.c',
  'schema.c',
  'sql.c',
  'state.c',
  'units.c',
)
