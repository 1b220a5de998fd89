sources = []
mains = {}
program_dirs = {'xcopyd': get_option('sbindir'), 'xcopyctl': get_option('bindir')}
subdir('config')
subdir('state')
subdir('state/copies')
subdir('server')
subdir('disk')
subdir('reservations')
subdir('copy')
subdir('tokens')
subdir('xor')
subdir('jobs')
subdir('control')
subdir('service')
subdir('cli')

daemon = declare_dependency(
  link_with: static_library('daemon', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: copyengine,
)

foreach name, main : mains
  executable(name, main, dependencies: daemon, install: true, install_dir: program_dirs[name])
endforeach
