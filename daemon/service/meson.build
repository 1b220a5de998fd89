sources += files('describe.c', 'options.c', 'parts.c', 'reload.c', 'service.c', 'systemd.c')
mains += {'xcopyd': files('main.c')}
