sources = []
mains = {}
program_dirs = {'xcopyd': get_option('sbindir'), 'xcopyctl': get_option('bindir')}
subdir('config')
subdir('state')
subdir('state/copies')
subdir('luns')
subdir('server')
subdir('commands')
subdir('jobs')
subdir('service')
subdir('service/control')

daemon = declare_dependency(
  link_with: static_library('daemon', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: copyengine,
)

subdir('cli')

foreach name, main : mains
  parts = name == 'xcopyctl' ? cli : daemon
  executable(name, main, dependencies: parts, install: true, install_dir: program_dirs[name])
endforeach
