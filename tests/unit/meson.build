programs = []
subdir('support')
subdir('device')
subdir('backends')
subdir('target')
subdir('aliases')
subdir('copyengine')
subdir('config')
subdir('state')
subdir('server')
subdir('reservations')
subdir('jobs')

foreach source : programs
  name = fs.stem(source)
  program = executable(name, source, dependencies: testlib)
  test(name, program, suite: 'unit', env: test_environment, timeout: 300)
endforeach
