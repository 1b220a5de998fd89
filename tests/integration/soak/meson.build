test(
  'soak_test',
  executable('soak_test', files('faults.c', 'soak_test.c', 'work.c', 'world.c'), dependencies: testlib),
  suite: 'integration',
  env: test_environment,
  timeout: 300,
)
