sources += files('copies.c', 'stop_file.c')
