sources += files(
  'actions.c',
  'reservation_commands.c',
  'reserve_in.c',
  'transport_id.c',
)
