programs += files('reservation_rules_test.c')
