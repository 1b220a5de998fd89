sources = []
sources += files(
  'alias_list.c',
  'cscd.c',
  'designation.c',
  'fabric.c',
  'locator.c',
)

aliases = declare_dependency(
  link_with: static_library('aliases', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: transports,
)
