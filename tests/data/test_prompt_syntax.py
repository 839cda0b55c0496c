"""What other tools would act on in a prompt file stays as written, with a remark."""

import json

import pytest

from prcwm.data.prompts import PromptSource, read_prompts
from tests.support.files import write
from tests.support.pictures import zip_of

REMARKED = {
    "# batch for Monday": "comments",
    "// a tin robot": "comments",
    "a {red|blue} desert": "wildcards",
    "{2$$red|blue|green} kites": "wildcards",
    "a __animals/wild__ in the snow": "wildcards",
    "(a stone bridge:1.3)": "weights",
    "((a bridge)) at dusk": "weights",
    "a [cat:dog:0.5]": "weights",
    "a [cat|dog]": "weights",
    "a bridge BREAK fog": "weights",
    "a (red)++ kite": "weights",
    "space::2 ship": "weights",
    "a bridge --ar 3:2": "options",
}
PLAIN = [
    "a dog (a beagle) on route #5, see http://127.0.0.1/a",
    "a clock (it shows 10:30)",
    "a break in the clouds; a ratio of 16:9",
    "a (very)-tall tree",
]


@pytest.mark.parametrize("name", ["p.txt", "p.jsonl"])
@pytest.mark.parametrize("prompt", REMARKED)
def test_it_stays_text_with_a_warning(tmp_path, name, prompt):
    line = prompt if name == "p.txt" else json.dumps({"prompt": prompt})
    with pytest.warns(UserWarning, match=REMARKED[prompt]) as warned:
        (record,) = read_prompts(write(tmp_path / name, line))
    assert (record.prompt, len(warned)) == (prompt, 1)


def test_ordinary_punctuation_gets_no_remark(tmp_path):
    source = PromptSource(write(tmp_path / "p.txt", "\n".join(PLAIN)))
    assert ([record.prompt for record in source], source.remarks) == (PLAIN, [])


def test_a_negative_prompt_is_remarked_on_and_a_folder_only_once(tmp_path):
    for name in "ab":
        write(tmp_path / f"{name}.csv", "prompt,negative\na bridge,(blurry:1.4)\n")
    source = PromptSource(tmp_path, row_settings=True)
    assert len(list(source)) == 2
    (remark,) = source.remarks
    assert remark.startswith(f"{tmp_path / 'a.csv'}: weights")


def test_caption_files_are_text(tmp_path):
    files = [("1.txt", b"a fox"), ("2.caption", b"a red fox"), ("._2.caption", b"\0")]
    for name, content in files:
        write(tmp_path / "in" / name, content)
    for path in tmp_path / "in", write(tmp_path / "in.zip", zip_of(files)):
        source = PromptSource(path)
        assert [record.prompt for record in source] == ["a fox", "a red fox"]
        source.read_as("0.2.0")
        assert [record.prompt for record in source] == ["a fox"]
