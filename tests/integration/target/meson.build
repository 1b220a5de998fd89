shared += {'target': files('fake_server.c')}
programs += files('target_data_test.c', 'target_limits_test.c', 'target_session_test.c')
scripts += files('target_clients_test.sh')
