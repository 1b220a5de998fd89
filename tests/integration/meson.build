# Each folder adds its tests, and under its own name the sources that its programs share.
shared = {}
programs = []
scripts = []
subdir('fixtures')
subdir('layout')
subdir('drivers')
subdir('target')
subdir('resolver')
subdir('server')
subdir('reservations')
subdir('copy')
subdir('xor')
subdir('tokens')
subdir('jobs')
subdir('moves')
subdir('snapshots')
subdir('service')
subdir('failover')
subdir('soak')

libraries = {}
foreach folder, parts : shared
  libraries += {folder: static_library(folder + '_shared', parts, dependencies: testlib)}
endforeach

foreach source : programs
  name = fs.stem(source)
  library = libraries.get(fs.name(fs.parent(source)), [])
  program = executable(name, source, link_whole: library, dependencies: testlib)
  test(name, program, suite: 'integration', env: test_environment, timeout: 300)
endforeach

# Scripts that take minutes start first, so that no core is left idle at the end.
long_scripts = ['delivery_test']

foreach script : scripts
  long = fs.stem(script) in long_scripts
  test(
    fs.stem(script),
    bash,
    args: script,
    depends: shell_server,
    suite: 'integration',
    env: test_environment,
    priority: long ? 100 : 0,
    timeout: long ? 900 : 300,
  )
endforeach
