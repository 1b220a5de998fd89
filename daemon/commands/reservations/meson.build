sources += files(
  'actions.c',
  'reservation_commands.c',
  'registry.c',
  'reserve_in.c',
  'reservations.c',
  'persistence.c',
  'transport_id.c',
)
