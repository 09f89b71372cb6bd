"""`ShowLearning`, which renders a learner's values beside the true ones while it learns.

`wrapper` collects the numbers of a frame in a `Progress`. `task_views` turns them into text, or hands them to the
layout for the kind of task: `dashboard` or `pole`. Those draw with `charts` and `scales`. Importing `wrapper`,
`task_views` or `progress` does not load pygame.
"""
