sources += files('bytes.c', 'describe.c', 'designator.c', 'outcome.c')
