shared += {'jobs': files('helpers.c')}
programs += files(
  'compare_test.c',
  'control_test.c',
  'full_state_test.c',
  'identity_jobs_test.c',
  'jobs_test.c',
  'other_writes_test.c',
  'resume_test.c',
  'standalone_test.c',
  'via_test.c',
)
scripts += files('batch_test.sh', 'block_device_test.sh', 'guards_test.sh', 'stream_test.sh', 'info_test.sh', 'xcopyctl_test.sh')
scripts += files('salvage_test.sh')
scripts += files('image_formats_test.sh', 'nbd_test.sh', 'page_cache_test.sh')
