sources = files(
  'list/flow.c',
  'list/list.c',
  'list/list_plan.c',
  'list/segments.c',
  'list/sizing.c',
  'pipeline/admission.c',
  'pipeline/chunk.c',
  'pipeline/copy.c',
  'pipeline/splitter.c',
  'pipeline/ending.c',
  'pipeline/engine.c',
  'pipeline/lane.c',
  'pipeline/order.c',
  'pipeline/planning.c',
  'pipeline/reading.c',
  'pipeline/tape.c',
  'pipeline/tuner.c',
  'pipeline/writing.c',
  'location.c',
  'transfers.c',
  'xor.c',
)

copyengine = declare_dependency(
  link_with: static_library('copyengine', sources, include_directories: root, dependencies: libraries),
  include_directories: root,
  dependencies: aliases,
)
