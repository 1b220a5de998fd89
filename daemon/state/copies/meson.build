sources += files('copies.c')
