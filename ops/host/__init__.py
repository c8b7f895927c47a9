"""What a process needs of its host: locks, logs, disk space and systemd."""
