"""Sphinx's settings for the manual. scripts/docs builds it."""

import beyondyamamoto

project = "beyondyamamoto"
version = beyondyamamoto.__version__
release = version
html_show_copyright = False

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb"]
default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types, with units and shapes
numpydoc_show_class_members = False
# A docstring that leaves out a parameter, or names one that does not exist, fails the build.
numpydoc_validation_checks = {"GL08", "PR01", "PR02"}

# The tutorial is run at every build, in a folder of its own. An error or a warning fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = True
nb_execution_timeout = 600
nb_execution_raise_on_error = True
nb_output_stderr = "warn"

html_theme = "alabaster"
html_theme_options = {"page_width": "75em", "body_max_width": "none"}
