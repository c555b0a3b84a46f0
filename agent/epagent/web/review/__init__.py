"""The review queue: `backlog` finds what awaits an answer, `sheets` measures it, and `groups` sorts it."""
