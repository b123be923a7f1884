"""Offline, online and adaptive learning."""
