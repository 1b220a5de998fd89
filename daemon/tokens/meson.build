sources += files(
  'commands.c',
  'format.c',
  'lists.c',
  'plan.c',
  'populate.c',
  'store.c',
  'vpd.c',
  'write.c',
)
