sources += files('connection.c', 'handshake.c', 'lost_writes.c', 'nbd.c', 'request.c', 'url.c')
