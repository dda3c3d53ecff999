"""The benchmark: tasks with stored references, their leaderboards, and their export to other languages."""
