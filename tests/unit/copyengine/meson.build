programs += files('list_parse_test.c', 'list_run_test.c', 'pipeline_test.c', 'tuner_test.c',
  'xor_buffers_test.c')

# These make allocations fail, for which the linker has to put them in between.
foreach name : ['extent_set_test', 'extent_simulation_test', 'segment_model_test', 'transfer_simulation_test']
  program = executable(
    name,
    [name + '.c', 'mishap.c'],
    dependencies: testlib,
    link_args: ['-Wl,--wrap=malloc', '-Wl,--wrap=calloc'],
  )
  test(name, program, suite: 'unit', timeout: 300)
endforeach

programs += files('deadline_test.c')
