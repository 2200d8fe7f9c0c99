"""What is to be controlled: dynamics, cost, constraints, and reading and writing CasADi."""
