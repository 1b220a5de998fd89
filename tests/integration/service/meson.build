shared += {'service': files('copying.c')}
programs += files('lifecycle_test.c', 'reload_test.c')
scripts += files('command_line_test.sh', 'delivery_test.sh', 'getting_started_test.sh')
