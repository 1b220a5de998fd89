shared += {'config': files('parsing.c')}
programs += files('config_files_test.c', 'config_syntax_test.c', 'config_test.c')
