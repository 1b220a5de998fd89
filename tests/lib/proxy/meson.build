sources += files('proxy.c', 'scripted_disk.c', 'scripted_iscsi.c')
