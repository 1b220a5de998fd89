shared += {'drivers': files('rig.c', 'scripted_rig.c')}
programs += files(
  'file_driver_test.c',
  'remote_fallback_test.c',
  'remote_istgt_test.c',
  'nbd_driver_test.c',
  'remote_outage_test.c',
  'remote_paths_test.c',
  'remote_scsi_test.c',
  'remote_sg_test.c',
  'remote_tgt_test.c',
)
