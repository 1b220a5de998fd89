sources += files('dice.c', 'engine_rig.c', 'fake_device.c', 'fake_effects.c')
