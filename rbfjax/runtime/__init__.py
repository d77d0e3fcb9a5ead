"""Arrays, input checks, alarms, compiled programs, threads and devices."""
