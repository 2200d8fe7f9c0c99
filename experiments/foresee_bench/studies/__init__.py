"""Studies that are more than episodes. Each has `Settings`, and `conduct(settings, folder)`."""
