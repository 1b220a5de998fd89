foreach unit : ['xcopyd.service', 'xcopyd-backup@.service']
  configure_file(
    input: unit + '.in',
    output: unit,
    configuration: {
      'sbin_dir': get_option('prefix') / get_option('sbindir'),
      'bin_dir': get_option('prefix') / get_option('bindir'),
      'config_dir': config_dir,
    },
    install_dir: 'lib/systemd/system',
  )
endforeach
install_data('xcopyd-backup@.timer', install_dir: 'lib/systemd/system')
install_data('xcopyd.sysusers', rename: 'xcopyd.conf', install_dir: 'lib/sysusers.d')
install_data('devices.conf', 'xcopyd.conf', install_dir: get_option('datadir') / 'xcopyd')
meson.add_install_script('install-config', files('xcopyd.conf'), config_dir)
install_data('alerts.yml', install_dir: get_option('datadir') / 'xcopyd')
install_data(
  'xcopyd.ocf',
  rename: 'xcopyd',
  install_dir: 'lib/ocf/resource.d/xcopyd',
  install_mode: 'rwxr-xr-x',
)
