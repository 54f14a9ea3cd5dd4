"""Term sheets: events that users write, and their way to paths and to schedules."""
