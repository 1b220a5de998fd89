sources += files(
  'actions.c',
  'commands.c',
  'registry.c',
  'reports.c',
  'reservations.c',
  'saved.c',
  'transport_id.c',
)
