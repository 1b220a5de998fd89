programs += files('xcopy_authority_test.c', 'xcopy_control_test.c', 'xcopy_tape_test.c', 'xcopy_test.c')
