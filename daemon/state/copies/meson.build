sources += files('copies.c', 'job_extents.c', 'stop_file.c')
