fuzzlib = static_library(
  'fuzzlib',
  files('lib/fuzz.c', 'lib/fuzz_daemon.c', 'lib/wire.c'),
  dependencies: testlib,
)
player = static_library('player', 'lib/player.c', dependencies: testlib)
daemon_wraps = '-Wl,--wrap=file_open,--wrap=nbd_driver_open,--wrap=getaddrinfo'
own_link_args = {
  'commands': [daemon_wraps],
  'control': [daemon_wraps],
  'pdus': ['-Wl,--wrap=RAND_bytes'],
}

foreach name : ['batch', 'commands', 'config', 'control', 'copy_lists', 'lists', 'map', 'names', 'pdus', 'replies']
  link_args = own_link_args.get(name, [])
  replay = executable(
    'replay_' + name,
    'targets' / name + '.c',
    link_with: [player, fuzzlib],
    dependencies: testlib,
    link_args: link_args,
  )
  test(
    name + '_corpus_test',
    replay,
    args: files('corpus' / name + '.txt'),
    suite: 'unit',
    env: test_environment,
    timeout: 300,
  )
  if '-fsanitize=fuzzer-no-link' in get_option('c_args')
    executable(
      'fuzz_' + name,
      objects: replay.extract_all_objects(recursive: false),
      link_with: fuzzlib,
      dependencies: testlib,
      link_args: link_args + ['-fsanitize=fuzzer'],
    )
  endif
endforeach
