"""Sphinx settings. Building the manual also runs the notebooks."""

import re
import shutil
import sys
from pathlib import Path

import spreg_endog

here = Path(__file__).parent
sys.path.insert(0, str(here / "_ext"))
import api  # noqa: E402

api.write_index(here / "generated" / "api.rst")
# Sphinx reads only below its source folder.
shutil.rmtree(here / "notebooks", ignore_errors=True)
shutil.copytree(here.parent / "notebooks", here / "notebooks")

project = "spreg_endog"
author = copyright = "the spreg_endog developers"
release = spreg_endog.__version__

extensions = [
    "myst_nb",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "figures",
    "studies",
]
# Every file in results/ is a study with a page, but for those that hold timings.
timings = re.findall(r"results/\w+\.md", (here / "performance.md").read_text("utf-8"))
exclude_patterns = ["_build", "**/.ipynb_checkpoints", "**/README.md", *timings]
templates_path = ["_templates"]
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["tables.css"]
html_title = f"spreg_endog {release}"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_raise_on_error = True
nb_execution_timeout = 600
nb_merge_streams = True
# What reaches stderr names files on the machine that built the page.
nb_output_stderr = "remove"

# To show a figure on a page, draw it in a python block, and follow the block with a
# comment that holds the figure's alt text. A code host hides the comment.
#
#     ```python
#     se.plots.psi(model)
#     ```
#     <!-- figure: psi rises with z, inside a narrow band. -->
#
# The build runs the page's blocks in order, as tests/test_docs.py does.

autosummary_generate = ["generated/api.rst"]
autosummary_context = {"classes": api.classes()}
autodoc_typehints = "none"
autodoc_member_order = "bysource"
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
