sources += files(
  'atomic.c',
  'blocks.c',
  'capacity.c',
  'provisioning.c',
  'read_write.c',
  'unmap_list.c',
  'verify.c',
)
