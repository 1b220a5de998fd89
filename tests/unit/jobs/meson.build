programs += files('run_test.c', 'via_wire_test.c')
