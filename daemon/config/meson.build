config_dir = get_option('prefix') / get_option('sysconfdir') / 'xcopyd'
installed = configuration_data()
installed.set_quoted('XCOPYD_CONFIG_PATH', config_dir / 'xcopyd.conf')
configure_file(output: 'installed.h', configuration: installed)

sources += files(
  'config.c',
  'control_path.c',
  'document.c',
  'load.c',
  'loader.c',
  'paths.c',
  'sections/array_section.c',
  'sections/chap.c',
  'sections/daemon_section.c',
  'sections/host_section.c',
  'sections/lun_section.c',
  'sections/port_section.c',
  'syntax.c',
  'textfile.c',
  'values.c',
)
