"""What other tools would act on in a prompt. Here it stays text, and the user is told."""

import re
from collections.abc import Iterator

_KINDS = [  # a pattern, and the remark on it
    (
        r"^\s*(?:#|//|/\*|<!--|;)",
        "lines that start with #, // or the like are no comments here, and each becomes a prompt. "
        "Remove any that should not",
    ),
    (
        r"/imagine\b|\s--[a-z]+\b|<(?:lora|lyco|hypernet):",
        "options of other tools, such as --ar and <lora:…>, are not applied, and stay in the "
        "prompts as text",
    ),
    (
        r"\{[^{}|]*\|[^{}]*\}|__[\w*][\w/*. -]{0,99}__|\$\{\w+",
        "wildcards, such as {red|blue} and __animal__, are not expanded, and stay in the prompts "
        "as text",
    ),
    (
        r":\s*-?(?:\d++\.?\d*+|\.\d+)\s*[)\]](?<!\d:\d\d\))"  # (fog:1.3) and [a:b:0.5], but no time
        r"|\(\(|\[\[|\{\{|\[[^\[\]|]*\|[^\[\]]*\]"
        r"|\)(?:[+-]+(?!\w)|\d\.\d)|\w::"  # Compel's and Midjourney's
        r"|\bBREAK\b",
        "weights, such as (fog:1.3), ((fog)) and BREAK, are not applied, and stay in the prompts "
        "as text",
    ),
]
_PATTERNS = [(re.compile(pattern), remark) for pattern, remark in _KINDS]
# Most prompts have none of these, and so need none of the patterns.
_SIGN = re.compile(r"[#/<;{\[():]|--|__|BREAK")


def remarks_on(prompt: str) -> Iterator[str]:
    if _SIGN.search(prompt):
        yield from (remark for pattern, remark in _PATTERNS if pattern.search(prompt))
