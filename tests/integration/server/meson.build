shared += {'server': files('rig.c')}
programs += files(
  'disk_commands_test.c',
  'lun_record_test.c',
  'pass_through_test.c',
  'provisioning_test.c',
  'task_set_test.c',
  'unit_recovery_test.c',
  'unit_reports_test.c',
  'unit_rights_test.c',
)
scripts += files('conformance_test.sh')
