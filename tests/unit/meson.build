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
  test(name, executable(name, source, dependencies: testlib), suite: 'unit', timeout: 120)
endforeach
