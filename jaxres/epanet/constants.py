"""EPANET's constants, and the sizes that count as nothing or as absurd, in feet and seconds."""

GRAVITY = 32.2
VELOCITY_HEAD = 0.02517  # 8 / (g pi^2): times flow^2 / diameter^4
HEAD_FLOW_PER_HORSEPOWER = 8.814
SHUT_SLOPE = 1e8
OPEN_SLOPE = 1e-6

CREEP = 1e-6  # also what a check valve lets back before it shuts
ABSURD_HEAD = 1e4
