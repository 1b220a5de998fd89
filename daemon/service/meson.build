sources += files('check.c', 'flags.c', 'parts.c', 'reload.c', 'service.c', 'systemd.c')
mains += {'xcopyd': files('xcopyd.c')}
