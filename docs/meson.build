install_man('man/xcopyctl.1', 'man/xcopyd.8', 'man/xcopyd.conf.5')
install_subdir(
  '.',
  strip_directory: true,
  exclude_directories: 'man',
  exclude_files: 'meson.build',
  install_dir: get_option('datadir') / 'doc/xcopyd',
)
