"""The safety filter: the nearest action from which a plan keeps every margin and can then be held.

The notation is that of `planned`, with these additions.

N           the steps of a plan
S           its stages: first single steps, then blocks, which hold their input for L steps
drift       x⁺ - x; a plan ends in the terminal set, where that is small and the inputs have slack
move        how far a state can typically go in the system's time scale
"""
