bench = executable(
  'bench',
  files(
    'case_commands.c',
    'case_compare.c',
    'case_copy.c',
    'case_extents.c',
    'case_disks.c',
    'case_luns.c',
    'case_move.c',
    'case_rebuild.c',
    'case_salvage.c',
    'case_scaling.c',
    'case_snapshots.c',
    'case_start.c',
    'case_thin.c',
    'host.c',
    'load.c',
    'main.c',
    'pump.c',
    'race.c',
    'rivals.c',
  ),
  dependencies: testlib,
)

xor_timer = shared_module(
  'xor_timer',
  'xor_timer.c',
  name_prefix: '',
  override_options: ['b_sanitize=none'],
)

disk_faults = shared_module(
  'disk_faults',
  'disk_faults.c',
  name_prefix: '',
  override_options: ['b_sanitize=none'],
)

executable('demo', files('demo.c', 'host.c', 'load.c'), dependencies: testlib)

# Shows only that the cases work and that their data arrives. The guest's case would cost a boot,
# and "start" hundreds of disks.
test(
  'bench_test',
  bench,
  args: ['--size=8M', '--rounds=1']
  + 'dense stock far thin offload files latency hosts scaling rebuild luns through arrays blocks cold nbd nbdfar qcow2'.split()
  + 'compare changes slow salvage extents'.split()
  + 'move mirror catchup'.split()
  + 'backup snapshots records'.split(),
  depends: [xor_timer, disk_faults],
  suite: 'bench',
  env: test_environment,
  timeout: 300,
)
