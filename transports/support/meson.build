sources += files('acceptor.c', 'buffers.c', 'files.c', 'log.c', 'loop.c', 'netaddr.c', 'text.c', 'workers.c')
