sources += files('config_summary.c', 'flags.c', 'parts.c', 'reload.c', 'service.c', 'systemd.c')
mains += {'xcopyd': files('xcopyd.c')}
