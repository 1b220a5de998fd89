scripts += files('layout_test.sh')
