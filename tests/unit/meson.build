# Each folder adds its tests, and under its own name the sources that its programs share.
shared = {}
programs = []
subdir('support')
subdir('device')
subdir('backends')
subdir('target')
subdir('aliases')
subdir('copyengine')
subdir('config')
subdir('state')
subdir('luns')
subdir('moves')
subdir('server')
subdir('reservations')
subdir('jobs')

libraries = {}
foreach folder, parts : shared
  libraries += {folder: static_library(folder + '_shared', parts, dependencies: testlib)}
endforeach

foreach source : programs
  name = fs.stem(source)
  library = libraries.get(fs.name(fs.parent(source)), [])
  program = executable(name, source, link_whole: library, dependencies: testlib)
  test(name, program, suite: 'unit', env: test_environment, timeout: 300)
endforeach
