"""MkDocs hooks that bring in the README, the changelog, and the other files that pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_AT_THE_ROOT = {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}
_SOURCE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files: Files, config: Any) -> Files:
    pages = [_with_own_links(page.content_string) for page in files.documentation_pages()]
    for name in sorted({name for page in pages for name in _SOURCE_LINK.findall(page)}):
        path = ROOT / name
        content = f"# `{name}`\n\n````{path.suffix[1:] or 'text'}\n{path.read_text()}````\n"
        files.append(File.generated(config, f"source/{name}.md", content=content))
    for name, page in _AT_THE_ROOT.items():
        content = (ROOT / name).read_text().replace("](docs/", "](")
        files.append(File.generated(config, page, content=content))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _SOURCE_LINK.sub(r"](source/\1.md)", _with_own_links(markdown))


def _with_own_links(markdown: str) -> str:
    return markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")
