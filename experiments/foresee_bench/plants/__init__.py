"""Any task, ours, the host's or a user's, behind one interface in physical actions."""

# Importing a kind of plant is what lets `Plant(task, config)` make it.
from foresee_bench.plants import host, ours, user
from foresee_bench.plants.base import Plant, RegisteredPlant, defaults
from foresee_bench.plants.host import HOST_TASKS, accepted_keys, host_class, require_host
