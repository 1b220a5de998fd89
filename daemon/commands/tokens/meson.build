sources += files(
  'format.c',
  'lists.c',
  'populate.c',
  'token_commands.c',
  'token_table.c',
  'token_transfers.c',
  'write.c',
)
