"""MkDocs hooks that bring in the README, and the files outside docs/ that pages link to."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parent.parent
_SOURCE_LINK = re.compile(r"\]\(\.\./([^)#]+)\)")


def on_files(files: Files, config: Any) -> Files:
    pages = [page.content_string for page in files.documentation_pages()]
    for name in sorted({name for page in pages for name in _SOURCE_LINK.findall(page)}):
        path = ROOT / name
        content = f"# `{name}`\n\n````{path.suffix[1:] or 'text'}\n{path.read_text()}````\n"
        files.append(File.generated(config, f"source/{name}.md", content=content))
    readme = (ROOT / "README.md").read_text().replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=readme))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return _SOURCE_LINK.sub(r"](source/\1.md)", markdown)
