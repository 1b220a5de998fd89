shared += {'resolver': files('fake_dns.c', 'rig.c', 'trap.c')}
programs += files(
  'resolver_authority_test.c',
  'resolver_daemon_test.c',
  'resolver_designators_test.c',
  'resolver_fc_test.c',
  'resolver_names_test.c',
)
scripts += files('fibre_channel_test.sh')
