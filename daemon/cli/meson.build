sources += files(
  'control_socket.c',
  'job_commands.c',
  'options.c',
  'output.c',
  'progress.c',
  'report_commands.c',
  'local_initiator.c',
  'standalone.c',
  'subcommands.c',
  'usage.c',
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
