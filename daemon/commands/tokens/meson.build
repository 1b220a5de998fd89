sources += files(
  'token_commands.c',
  'format.c',
  'lists.c',
  'token_transfers.c',
  'populate.c',
  'token_table.c',
  'vpd.c',
  'write.c',
)
