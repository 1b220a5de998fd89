sources += files('bytes.c', 'describe.c', 'designator.c', 'extended_copy.c', 'result.c')
