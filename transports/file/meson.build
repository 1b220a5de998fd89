sources += files('file.c', 'identify.c', 'image_lock.c', 'open.c', 'store.c')
