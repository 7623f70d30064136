"""Control laws, and the Riccati solvers, observers and schedules that they share."""
