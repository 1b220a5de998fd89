shared += {'snapshots': files('../jobs/helpers.c', '../tokens/token_cdbs.c', 'rig.c')}
programs += files('backup_test.c', 'snapshot_test.c')
scripts += files('backup_unit_test.sh', 'store_test.sh')
