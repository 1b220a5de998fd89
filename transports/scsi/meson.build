sources += files('bytes.c', 'describe.c', 'designator.c', 'result.c')
