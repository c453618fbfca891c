"""Running the steps unattended: the planner, the forecast cycle and its alerts."""
