sources += files('copy_list.c', 'hex.c')
