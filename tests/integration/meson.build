programs = []
scripts = []
subdir('fixtures')
subdir('backends')
subdir('target')
subdir('resolver')
subdir('server')
subdir('reservations')
subdir('copy')
subdir('xor')
subdir('tokens')
subdir('jobs')
subdir('service')
subdir('soak')

foreach source : programs
  name = fs.stem(source)
  program = executable(name, source, dependencies: testlib)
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
