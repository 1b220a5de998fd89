sources += files('copy_host.c', 'copy_list.c', 'hex.c')
