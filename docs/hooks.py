"""MkDocs hooks that let one set of pages serve as plain files and as the built manual."""

import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
PUBLISHED = ("README.md", "CHANGELOG.md", "LICENSE", "docs/*.md", "docs/images/*", "examples/*.*")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Give the site the repository's layout, so that every relative link works in both."""
    theme = [file for file in files if file.src_dir != config.docs_dir]
    paths = sorted(path.relative_to(ROOT) for pattern in PUBLISHED for path in ROOT.glob(pattern))
    own = [File(p.as_posix(), str(ROOT), config.site_dir, config.use_directory_urls) for p in paths]
    return Files(theme + own)


def on_page_markdown(markdown: str, **_: object) -> str:
    """Drop the heading and summary that stand in for a docstring, but keep the heading's anchor."""
    stand_in = re.compile(r"^### (\w+)\n\n.+\n\n(?=:::)", re.MULTILINE)
    return stand_in.sub(lambda entry: f'<div id="{entry[1].lower()}"></div>\n\n', markdown)
