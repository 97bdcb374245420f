"""Reads data files as tables, for ``sj.read`` and the command.

``tables.py`` is the way in. ``formats.py`` tells a file's format and gets a grid of cells from the
reader of that format, and ``columns.py`` turns the cells into numbers or labels. In this folder a
*cell* is one field of a file, as a spreadsheet has them, before it is read as a value.
"""
