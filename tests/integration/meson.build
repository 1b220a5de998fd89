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

foreach script : scripts
  test(
    fs.stem(script),
    bash,
    args: script,
    depends: shell_server,
    suite: 'integration',
    env: test_environment,
    timeout: 300,
  )
endforeach
