sources = []
sources += files(
  'alias_list.c',
  'cscd.c',
  'designation.c',
  'fabric.c',
  'locator.c',
  'resolver.c',
  'resolve/by_designator.c',
  'resolve/by_driver.c',
  'resolve/by_fc.c',
  'resolve/by_name.c',
  'resolve/by_portal.c',
  'resolve/coverage.c',
  'resolve/designator_cache.c',
  'resolve/enumerate.c',
  'resolve/lookup.c',
  'resolve/name_cache.c',
  'resolve/route_list.c',
  'resolve/scan.c',
  'resolve/scan_units.c',
  'sources/dns.c',
  'sources/fc_ports.c',
  'sources/isns.c',
  'sources/isns_message.c',
  'sources/query.c',
  'sources/send_targets.c',
)

aliases = declare_dependency(
  link_with: static_library('aliases', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: transports,
)
