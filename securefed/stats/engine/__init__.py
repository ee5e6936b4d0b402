"""Rounds, equations and their sandwich. Nothing here knows a particular option."""
