"""What users hold: Agent, SafetyFilter and Planner, with their checkpoints and exports."""
