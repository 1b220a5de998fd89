project(
  'xcopyd',
  'c',
  version: '0.2.0',
  license: 'MIT',
  meson_version: '>=1.0',
  default_options: ['c_std=c11', 'warning_level=2', 'buildtype=debugoptimized'],
)

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DXCOPYD_VERSION="@0@"'.format(meson.project_version()),
  # libisns and libiscsi export plain names, which ours must not override.
  '-fvisibility=hidden',
  cc.get_supported_arguments(
    '-Wconversion',
    '-Wformat=2',
    '-Wimplicit-fallthrough',
    '-Wmissing-prototypes',
    '-Wpointer-arith',
    '-Wshadow',
    '-Wstrict-prototypes',
    '-Wundef',
    '-Wvla',
    '-Wwrite-strings',
  ),
  language: 'c',
)

root = include_directories('.')
libraries = [
  dependency('threads'),
  dependency('libuv', include_type: 'system'),
  dependency('libiscsi', version: '>=1.19', include_type: 'system'),
  dependency('libnbd', version: '>=1.14', include_type: 'system'),
  dependency('liburing', include_type: 'system'),
  dependency('sqlite3'),
  dependency('libisal'),
  dependency('inih'),
  dependency('jansson'),
  dependency('libcrypto'),
  dependency('libsystemd'),
  cc.find_library('isns'),
]

subdir('transports')
subdir('aliases')
subdir('copyengine')
subdir('daemon')
subdir('systemd')
subdir('docs')

cmocka = dependency('cmocka', required: false)
if cmocka.found()
  subdir('tests')
endif
