"""What a grid is: generators, batteries, lines and a horizon; and a dispatch problem with its solution."""
