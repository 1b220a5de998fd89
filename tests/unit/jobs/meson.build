programs += files('batch_file_test.c', 'ddrescue_map_test.c', 'job_store_test.c', 'run_test.c', 'via_wire_test.c')
