"""The settings of the site. Its source is the whole repository, so that the pages' links work there too."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))

import jaxfilter

project, release, copyright = "jaxfilter", jaxfilter.__version__, "The jaxfilter maintainers, MIT licence"
root_doc = "index"
include_patterns = ["index.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton", "additions"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False
myst_heading_anchors = 3
myst_update_mathjax = False
nb_execution_mode = "off"
nb_merge_streams = True

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
napoleon_use_ivar, napoleon_attr_annotations = True, False
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme, html_title = "furo", "jaxfilter"
html_math_renderer = "mathml"
html_copy_source = False
html_static_path, html_css_files = ["static"], ["site.css"]
copybutton_prompt_text, copybutton_prompt_is_regexp = r">>> |\.\.\. ?", True
