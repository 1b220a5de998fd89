sources = []
subdir('support')
subdir('scsi')
subdir('device')
subdir('file')
subdir('nbd')
subdir('remote')
subdir('target')

transports = declare_dependency(
  link_with: static_library('transports', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: libraries,
)
