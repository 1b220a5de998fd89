scripts += files('layout_test.sh', 'links_test.sh')
