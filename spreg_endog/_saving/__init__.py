"""This package writes a model to a zip file of open formats, and reads it again.

docs/saving.md specifies the format. It names only public classes and arguments, so
private code may change freely. Every later release must open what an earlier one wrote:
a change to the meaning of a file needs a new `archive.FORMAT`, and a migration.
"""
