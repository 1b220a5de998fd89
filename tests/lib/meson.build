sources = []
subdir('fakes')
subdir('fixtures')
subdir('initiator')
subdir('proxy')

testlib = declare_dependency(
  link_with: static_library('testlib', sources, dependencies: [daemon, cmocka]),
  dependencies: [daemon, cmocka],
)
