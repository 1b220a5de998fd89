programs += files('takeover_test.c')
scripts += files('agent_test.sh', 'pacemaker_test.sh')
executable('reconnecting_host', 'reconnecting_host.c', dependencies: testlib)
