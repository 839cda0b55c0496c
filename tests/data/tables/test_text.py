import codecs
import unicodedata

import pytest

from prcwm.data.prompts import PromptSource
from prcwm.errors import InputError
from tests.support.files import texts, write
from tests.support.pictures import png

LINES = ['a café, with "neon" signs', "Straße in München; oil", "# 1 fan's hat"]
CLEAN = "".join(f"{line}\n" for line in LINES)

VARIANTS = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16-big-endian": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf16-unmarked": CLEAN.encode("utf-16-le"),
    "utf32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "stray-byte": CLEAN.encode().replace("é".encode(), b"\xe9"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no-final-newline": CLEAN.rstrip(),
    "blank-lines": "\n" + CLEAN.replace("\n", "\n  \n\n"),
    "trailing-spaces": CLEAN.replace("\n", " \n"),
    "no-break-spaces": CLEAN.replace(" ", "\xa0"),
    "concatenated-boms": CLEAN.replace("\n", "\n\ufeff"),
}


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.filterwarnings("ignore:.*are no comments here")
def test_a_variant_gives_what_the_clean_file_gives(tmp_path, variant):
    assert texts(write(tmp_path / "p.txt", VARIANTS[variant])) == LINES


@pytest.mark.parametrize(
    ("encoding", "line"),
    [
        ("cp1252", "a café"),
        ("cp1252", "São Paulo à noite"),
        ("cp1252", "it’s a “neon” sign – 5 €"),
        ("cp1252", "a 45° view, £5"),
        ("cp1250", "żółta łódź na jeziorze"),
        ("cp1250", "červená loď na řece"),
        ("cp1251", "рыжая лиса в снегу"),
        ("cp1253", "μια κόκκινη αλεπού"),
        ("cp1254", "karda kırmızı bir tilki, güneş"),
        ("gbk", "雪地里的红狐狸"),
        ("big5", "雪地裡的紅狐狸"),
        ("cp932", "雪の中の赤いキツネの表情"),
        ("cp949", "눈 속의 붉은 여우"),
        ("mac-roman", "a café at dusk in München"),
    ],
)
def test_a_code_page_is_recognised_and_the_guess_is_shown(tmp_path, encoding, line):
    source = PromptSource(write(tmp_path / "p.txt", f"a dog\n{line}".encode(encoding)))
    assert [record.prompt for record in source] == ["a dog", line]
    assert "--encoding" in source.remarks[0]


@pytest.mark.parametrize(("encoding", "line"), [("gbk", "骇策鉴埠"), ("cp949", "묏껼밈 링엠")])
def test_too_little_evidence_asks_for_the_encoding(tmp_path, encoding, line):
    path = write(tmp_path / "p.txt", f"{line}\n".encode(encoding))
    with pytest.raises(InputError, match="--encoding"):
        texts(path)
    assert texts(path, encoding=encoding) == [line]


@pytest.mark.parametrize("line", ["一只猫和一只狗", "很坝诡抵" * 7])
@pytest.mark.filterwarnings("ignore:.*was read as gb18030")
def test_chinese_that_is_partly_valid_utf8_is_read_right_or_refused(tmp_path, line):
    path = write(tmp_path / "p.txt", f"{line}\n".encode("gbk"))
    try:
        assert texts(path) == [line]
    except InputError as error:
        assert "too little text to tell its code page" in str(error)


def test_an_unknown_encoding_is_named(tmp_path):
    with pytest.raises(InputError, match="unknown --encoding 'rot13'"):
        texts(write(tmp_path / "p.txt", "a dog"), encoding="rot13")


@pytest.mark.filterwarnings("ignore:.*was read as cp1251")
def test_the_first_accent_may_come_megabytes_in(tmp_path):
    content = ("a dog " * 100 + "\r\n") * 3000 + "рыжая лиса в снегу\r\n"
    prompts = texts(write(tmp_path / "p.txt", content.encode("cp1251")))
    assert (len(prompts), prompts[-1]) == (3001, "рыжая лиса в снегу")


def test_characters_and_line_ends_may_straddle_blocks(tmp_path):
    line = "雪地里的红狐狸🦊" * 9 + "xy"
    assert texts(write(tmp_path / "p.txt", f"{line}\r\n" * 5000)) == [line] * 5000


def test_two_encodings_in_one_file_are_refused(tmp_path):
    content = ("café\n" * 50).encode() + "рыжая лиса\n".encode("cp1251")
    with pytest.raises(InputError, match="not valid utf-8"):
        texts(write(tmp_path / "p.txt", content))


def test_only_line_ends_end_a_line(tmp_path):
    assert texts(write(tmp_path / "p.txt", "a\u2028b\x0cc\x00d\n")) == ["a\u2028b\x0cc\x00d"]


def test_a_binary_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="is not text"):
        texts(write(tmp_path / "p.png", png()))
