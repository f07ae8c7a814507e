"""Sphinx's settings. The source folder is the repository, so that the pages' relative links hold on the site too."""

import sys
from pathlib import Path

import pmcheck

sys.path.insert(0, str(Path(__file__).parent))

project = "pmcheck"
release = version = pmcheck.__version__

extensions = ["sphinx.ext.autodoc", "numpydoc", "myst_nb", "sphinx_design", "sphinx_copybutton", "extension"]
root_doc = "docs/index"
include_patterns = ["README.md", "docs/**", "notebooks/*", "models/data/README.md"]
exclude_patterns = [".*", "build", "output", "**/.ipynb_checkpoints"]
templates_path = ["_templates"]

myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
nb_execution_mode = "off"
highlight_language = "python3"
smartquotes = False
default_role = "py:obj"

autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
numpydoc_show_class_members = False
numpydoc_class_members_toctree = False
numpydoc_attributes_as_param_list = True
toc_object_entries_show_parents = "hide"
copybutton_exclude = ".linenos, .gp, .go"

html_theme = "pydata_sphinx_theme"
html_title = "pmcheck"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_additional_pages = {"index": "home.html"}
html_copy_source = False
html_show_copyright = False
html_sidebars = {"docs/index": [], "docs/start": [], "README": []}
html_theme_options = {
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "secondary_sidebar_items": ["page-toc"],
    "show_toc_level": 2,
}
