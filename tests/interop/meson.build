test(
  'qemu_img_test',
  executable('qemu_img_test', 'qemu_img_test.c', dependencies: testlib),
  suite: 'interop',
  env: test_environment,
  timeout: 300,
)

# The longest test, so it starts first.
test(
  'linux_test',
  bash,
  args: files('linux_test.sh'),
  depends: shell_server,
  suite: 'interop',
  env: test_environment,
  priority: 100,
  timeout: 660,
)
