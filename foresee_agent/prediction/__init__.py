"""Where an uncertain system will go: sigma points, rollouts and their rivals."""
