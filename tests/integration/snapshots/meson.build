shared += {'snapshots': files('../jobs/helpers.c', 'rig.c')}
programs += files('backup_test.c', 'snapshot_test.c')
scripts += files('backup_unit_test.sh')
