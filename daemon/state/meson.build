sources += files(
  'database.c',
  'history.c',
  'identify.c',
  'identity_json.c',
  'json.c',
  'log_marker.c',
  'lun_records.c',
  'names.c',
  'schema.c',
  'sql.c',
  'state.c',
  'stored_sets.c',
)
