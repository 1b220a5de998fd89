sources += files('file.c', 'open.c', 'store.c')
