"""A process's use of its host: child processes, locks, logs, disk space and systemd."""
