sources += files('link.c', 'requests.c', 'sign_in.c')
