"""The door: roles, checked columns, aligned labels, formulas and files."""
