"""Studies that are more than episodes. Each has `Settings`, and `conduct(settings, folder)`.

One may list the modules that it `NEEDS`, and its settings may split into `parts`, each a job.
"""
