install_man('man/xcopyctl.1', 'man/xcopyd.8', 'man/xcopyd.conf.5')
install_subdir('how-to', install_dir: get_option('datadir') / 'doc/xcopyd')
