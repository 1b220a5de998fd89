sources += files(
  'client.c',
  'job_commands.c',
  'options.c',
  'output.c',
  'progress.c',
  'report_commands.c',
  'initiator.c',
  'standalone.c',
  'via/distribution.c',
  'via/link_meter.c',
  'via/manager.c',
  'via/setup.c',
  'via/via.c',
  'via/wire.c',
)
mains += {'xcopyctl': files('xcopyctl.c')}

install_data(
  'xcopyctl.bash',
  rename: 'xcopyctl',
  install_dir: get_option('datadir') / 'bash-completion' / 'completions',
)
