"""The state space: states, arrows, timers and stages as data, and which arrows exist at given values."""
