# The linker puts the simulated machine in place of these.
machine_link_args = []
foreach function : [
  'calloc',
  'lookup_abandon',
  'malloc',
  'resolver_lookup',
  'state_begin_log_doubt',
  'state_drop_set',
  'state_end_log_doubt',
  'state_load_set',
  'state_log_doubt_is_noted',
  'state_save_disk',
  'state_save_placements',
  'state_save_set',
  'state_use_intent_logs',
]
  machine_link_args += '-Wl,--wrap=' + function
endforeach
machine = files('../copyengine/mishap.c', 'database.c', 'disks.c', 'hosts.c', 'machine.c')

program = executable(
  'move_simulation_test',
  ['move_simulation_test.c', machine],
  dependencies: testlib,
  link_args: machine_link_args,
)
test('move_simulation_test', program, suite: 'unit', env: test_environment, timeout: 300)

foreach function : [
  'snapshot_save_document',
  'snapshot_save_new',
  'snapshot_save_set',
  'snapshot_store_close',
  'snapshot_store_new',
  'snapshot_store_submit',
  'snapshot_store_sweep',
  'state_isid_qualifier',
  'state_load_snapshots',
  'state_save_snapshots',
]
  machine_link_args += '-Wl,--wrap=' + function
endforeach

program = executable(
  'snapshot_simulation_test',
  ['snapshot_simulation_test.c', 'snapshot_fakes.c', machine],
  dependencies: testlib,
  link_args: machine_link_args,
)
test('snapshot_simulation_test', program, suite: 'unit', env: test_environment, timeout: 300)
