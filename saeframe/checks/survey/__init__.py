"""The checks of a design and of its direct estimates."""
