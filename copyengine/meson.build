sources = []
sources += files()

copyengine = declare_dependency(
  link_with: static_library('copyengine', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: aliases,
)
