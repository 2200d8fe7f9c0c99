"""From a problem, a model and the settings to a Controller, for each tuner."""
