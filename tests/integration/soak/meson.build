soak_programs = {
  'soak_test': files('control.c', 'faults.c', 'soak_test.c', 'work.c', 'world.c'),
  'operator_soak_test': files('../jobs/helpers.c', 'operator_soak_test.c'),
  'move_soak_test': files('control.c', 'move_soak_test.c'),
  'backup_soak_test': files(
    '../jobs/helpers.c',
    '../snapshots/rig.c',
    '../tokens/token_cdbs.c',
    'backup_soak_test.c',
  ),
  'past_limits_test': files('control.c', 'past_limits_test.c'),
}

foreach name, parts : soak_programs
  program = executable(name, parts, dependencies: testlib)
  test(name, program, suite: name.endswith('soak_test') ? ['integration', 'soak'] : 'integration', env: test_environment, timeout: 300)
endforeach
