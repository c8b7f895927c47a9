"""Time in the rules: timers, local days, schedules, phases, and the passing of time."""
