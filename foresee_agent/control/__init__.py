"""The stateful shells around the pure core: the agent, its settings and its checkpoints."""
