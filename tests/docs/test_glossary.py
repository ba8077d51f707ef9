"""The manual, the pages and the messages keep to the glossary's name for each thing."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
OTHER_NAMES = re.compile(
    r"doing nothing|\b(in)?elastic\b|\bdefer(red|ral)\b|\breplay(s|ed|ing)?\b|\bpilot\b"
    r"|(?<!whole )\bgrid peaks?\b|\bstretches\b|net saving|κ",
    re.IGNORECASE,
)


def texts_of(source):
    """Strings with a space, which no key has. Docstrings are for programmers."""
    tree = ast.parse(source)
    docstrings = {id(node.value) for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = (node for node in ast.walk(tree) if isinstance(node, ast.Constant) and id(node) not in docstrings)
    return [node.value for node in texts if isinstance(node.value, str) and " " in node.value]


def test_no_other_name_is_used():
    found = {}
    for pattern in ("README.md", "docs/*.md", "upmrd/**/*.html", "upmrd/**/*.py", "plugins/**/*.py"):
        for path in ROOT.glob(pattern):
            text = path.read_text(encoding="utf-8")
            text = "\n".join(texts_of(text)) if path.suffix == ".py" else re.sub(r"`[^`\n]*`", "", text)
            if path.name == "model.md":  # Its formulas need a symbol.
                text = text.replace("κ", "")
            if match := OTHER_NAMES.search(text):
                found[str(path.relative_to(ROOT))] = match[0]
    assert found == {}


def test_the_code_keeps_to_them_too():
    """Apart from the names that are public or stored."""
    other_words = re.compile(r"replay|stretch|leeway|\bpilot|doing nothing|elastic|deferred", re.IGNORECASE)
    fixed = re.compile(r"(?<=[.`])stretches|stretches(?=: int)|has_elastic_tenant|never_deferred")
    sources = [path for folder in ("upmrd", "plugins") for path in (ROOT / folder).rglob("*.py")]
    found = {
        path.name: other_words.findall(fixed.sub("", path.read_text(encoding="utf-8"))) for path in sources
    }
    assert {name: words for name, words in found.items() if words} == {}
