sources = []
subdir('fakes')
subdir('fixtures')
subdir('host')
subdir('initiator')
subdir('proxy')
subdir('wire')

testlib = declare_dependency(
  link_with: static_library('testlib', sources, dependencies: [cli, cmocka]),
  dependencies: [cli, cmocka],
)
