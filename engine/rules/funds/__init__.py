"""Funded instruments, whose orders must be paid for and whose trades move assets and fees."""
