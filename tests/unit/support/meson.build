programs += files('buffers_test.c', 'loop_test.c', 'scsi_test.c', 'text_test.c')
