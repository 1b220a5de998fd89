sources += files(
  'handshake.c',
  'lost_writes.c',
  'nbd.c',
  'nbd_connection.c',
  'nbd_request.c',
  'url.c',
)
