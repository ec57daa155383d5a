"""The ntsdr command."""
