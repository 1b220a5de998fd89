programs += files()
