sources += files('disk_model.c', 'host.c')
