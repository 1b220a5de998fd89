sources += files('file.c', 'file_identity.c', 'image_lock.c', 'open.c', 'ring.c', 'store.c')
