fs = import('fs')
bash = find_program('bash')
test_environment = {
  'UBSAN_OPTIONS': 'halt_on_error=1:print_stacktrace=1',
  'XCOPYD_BUILD': meson.project_build_root(),
  'XCOPYD_SOURCE': meson.project_source_root(),
}

subdir('lib')
subdir('unit')
subdir('integration')
subdir('interop')
subdir('fuzz')
subdir('bench')
