"""Prompts as web UIs, Spark, Athena and `datasets` save them."""

import pytest

from prcwm.data.prompts import PromptSource, read_prompts
from prcwm.errors import InputError
from tests.support.files import COMPRESSORS, arrow, parquet, texts, triples, workbook, write
from tests.support.pictures import zip_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BOTH = ["a bridge", "a robot"]
TABLE = "id,prompt,message\n1,a bridge,m\n2,a robot,n\n"


def settings(path, **options):
    source = PromptSource(path, row_settings=True, **options)
    return [(record.prompt or record.error[:7], dict(record.settings)) for record in source]


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.txt", '{"id":1,"prompt":"a bridge","message":"m"}\n'
         '{"id":2,"prompt":"a robot","message":"n"}'),
        ("p.txt", '[\n{"id":1,"prompt":"a bridge","message":"m"},\n'
         '{"id":2,"prompt":"a robot","message":"n"}]'),
        ("p.txt", TABLE),
        ("p.txt", TABLE.replace(",", "; ")),
        ("p.csv.zip", zip_of([("__MACOSX/._p.csv", "x"), ("p.csv", TABLE), ("README.txt", "x")])),
        *((f"p.csv.{end}", squeeze(TABLE.encode())) for end, squeeze in COMPRESSORS.items()),
        ("2026_0001_abcde", parquet(id=[1, 2], prompt=BOTH, message=["m", "n"])),
        ("data-0.arrow", arrow(id=[1, 2], prompt=BOTH, message=["m", "n"])),
    ],
    ids=range(11),
)  # fmt: skip
def test_a_table_is_read_under_any_name_alone_and_in_a_folder(tmp_path, name, content):
    for given in (write(tmp_path / name, content), tmp_path):
        assert triples(given) == [("1", "a bridge", b"m"), ("2", "a robot", b"n")]


@pytest.mark.parametrize(
    "lines",
    [
        ["text, logo, watermark", "blur, noise, grain"],
        ["a sign, text", "a cat, sitting"],
        ["{red|blue} car", "[cat:dog:0.5] asleep"],
        ['{"scene": "a beach"}', '{"scene": "a hill"}'],
        ["[1]", '"quoted"'],
        ["steps: a staircase", "-- a dash, then --", "Steps: three, of stone"],
    ],
    ids=range(6),
)
def test_an_ordinary_list_is_still_a_prompt_a_line(tmp_path, lines):
    assert texts(write(tmp_path / "p.txt", "\n".join(lines))) == lines


def test_a_web_uis_option_lines(tmp_path):
    lines = [
        '--prompt "a \\"tin\\" robot" --negative_prompt "fog, rust" --steps 20 --width 768',
        "a plain line",
        "--seed 7 --prompt the cat's hat --cfg_scale 4.5 --sampler_name DDIM",
        '--prompt "never closed',
    ]
    path = write(tmp_path / "p.txt", "\n".join(lines))
    assert settings(path) == [
        ('a "tin" robot', {"negative_prompt": "fog, rust", "steps": "20", "width": "768"}),
        ("a plain line", {}),
        ("the cat's hat", {"seed": "7", "guidance": "4.5"}),
        ("bad row", {}),
    ]
    source = PromptSource(path)
    assert not any(record.settings for record in source)
    assert source.unused_columns[:2] == ["negative_prompt", "steps"]


def test_a_web_uis_saved_parameters(tmp_path):
    dump = 'Steps: 9, Sampler: Euler a, CFG scale: 7, Size: 512x768, Lora hashes: "a: 1, b: 2"'
    text = f"a bridge,\nat dawn\nNegative prompt: fog,\nrain\n{dump}\na robot\n{dump}\n\nx\ny"
    both = {"steps": "9", "guidance": "7", "width": "512", "height": "768"}
    assert settings(write(tmp_path / "p.txt", text)) == [
        ("a bridge,\nat dawn", both | {"negative_prompt": "fog,\nrain"}),
        ("a robot", both),
        ("x", {}),
        ("y", {}),
    ]
    text = "a bridge\nNegative prompt: fog\na robot\nNegative prompt: rust"
    found = settings(write(tmp_path / "p.txt", text))
    assert found == [
        (p, {"negative_prompt": n}) for p, n in zip(BOTH, ["fog", "rust"], strict=True)
    ]


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"/imagine prompt: a bridge --ar 16:9", "stay in the prompts as text"),
        (b"a bridge\tu/1.jpg", "If it is a table, give --prompt-column"),
        ("un café près de la mer\n".encode("cp1252"), "was read as cp1252"),
    ],
    ids=range(3),
)
def test_a_guess_is_a_warning(tmp_path, content, words):
    with pytest.warns(UserWarning, match=words):
        read_prompts(write(tmp_path / "p.txt", content))


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("p.yaml", "- a bridge", "is YAML"),
        ("p.txt", "# mine\nprompts:\n  - a bridge", "is YAML"),
        ("p.toml", 'prompts = ["a bridge"]', "is TOML"),
        ("p.zip", zip_of([("a.png", "x")]), "zip with no text"),
        ("p.csv.zip", zip_of([("p.csv", TABLE)])[:-30], "damaged zip"),
        ("p.csv.xz", COMPRESSORS["xz"](TABLE.encode())[:-9], "damaged xz"),
    ],
    ids=range(6),
)
def test_what_is_not_read_is_refused_by_name(tmp_path, name, content, words):
    with pytest.raises(InputError, match=words):
        read_prompts(write(tmp_path / name, content))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([r'"says \"open\", at night"', r'"12\""', r'"a\\b, c"'],
         ['says "open", at night', '12"', r"a\b, c"]),
        (['"two \\"whole\\"\nlines"'], ['two "whole"\nlines']),
        ([r'"C:\dir\"', r'"a \""b\"" c"', r'"a\\b"'], ["C:\\dir\\", r'a \"b\" c', r"a\\b"]),
    ],
    ids=range(3),
)  # fmt: skip
def test_a_backslash_escapes_a_quote_only_as_spark_writes_it(tmp_path, cells, expected):
    rows = "".join(f'{n},{cell},"x"\n' for n, cell in enumerate(cells))
    assert texts(write(tmp_path / "p.csv", f"id,prompt,note\n{rows}")) == expected


def test_a_bare_line_break_in_a_tsv_spoils_its_row_and_no_other(tmp_path):
    text = "caption\turl\tnote\na\nstone\nbridge\tu1\tn\na robot\tu2\nthe sea\tu3\tn\n"
    prompts = [prompt for prompt, _ in settings(write(tmp_path / "p.tsv", text))]
    assert prompts == [*["bad row"] * 3, "a robot", "the sea"]
    assert texts(write(tmp_path / "p.tsv", "prompt\tmessage\na bridge\na robot\tm")) == BOTH


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("p.tsv", "2\ta bridge\tu, v\n1\ta robot\tw, x\n"),
        ("p.csv", '7,a bridge\n8,"a robot"\n'),
        ("p.csv", "id;caption\n7;a bridge\n8;a robot\n"),
        ("p.xlsx", workbook([[7, "a bridge"], [8, "a robot"]])),
        ("p.parquet", parquet(a=[1, 2], b=BOTH)),
    ],
    ids=range(5),
)
def test_a_column_is_chosen_by_its_number(tmp_path, name, content):
    assert texts(write(tmp_path / name, content), prompt_column=2) == BOTH


def test_nested_fields_have_dotted_names(tmp_path):
    metas = [{"prompt": p, "negativePrompt": "fog", "tags": [p]} for p in BOTH]
    text = '{"items": [' + ",".join(f'{{"meta": {m}}}'.replace("'", '"') for m in metas) + "]}"
    for path in (write(tmp_path / "p.json", text), write(tmp_path / "p.pq", parquet(meta=metas))):
        with pytest.raises(InputError, match=r"'meta\.prompt'"):
            texts(path)
        expected = [(prompt, {"negative_prompt": "fog"}) for prompt in BOTH]
        assert settings(path, prompt_column="meta.prompt") == expected
        assert texts(path, prompt_column="meta.tags.0") == BOTH


def test_partition_folders_are_columns_and_a_failed_tasks_files_are_counted(tmp_path):
    folders = ["day=1/message=a%2Fb", "day=2/message=__HIVE_DEFAULT_PARTITION__", "_temporary/0"]
    for folder, prompt in zip(folders, [*BOTH, "a robot"], strict=True):
        write(tmp_path / folder / "part-0.parquet", parquet(prompt=[prompt]))
    source = PromptSource(tmp_path)
    assert [(r.prompt, r.message) for r in source] == [("a bridge", b"a/b"), ("a robot", None)]
    assert source.skipped == {"files in folders that start with _": 1}
    assert source.unused_columns == ["day"]
    (record,) = PromptSource(tmp_path / folders[0], keep_columns=["day"])
    assert (record.message, record.kept) == (b"a/b", ("1",))


def test_a_delta_table_is_never_read_by_its_files(tmp_path):
    write(tmp_path / "t/_delta_log/0.json", "{}")
    write(tmp_path / "t/Year=1/part-0.parquet", parquet(prompt=["deleted"]))
    for given in ("t", "t/Year=1", "t/*/*.parquet"):
        with pytest.raises(InputError, match="is a Delta table"):
            texts(tmp_path / given)
    write(tmp_path / "p.txt", "a bridge")
    source = PromptSource(tmp_path)
    assert [record.prompt for record in source] == ["a bridge"]
    assert source.skipped["files of Delta tables"] == 1


def test_splits_may_share_ids_and_other_files_may_not(tmp_path):
    for name in ("test", "train"):
        write(tmp_path / "splits" / f"{name}.csv", "id,prompt\n0,a bridge")
    assert [i for i, *_ in triples(tmp_path / "splits")] == ["0", "train.csv/0"]
    for name in ("a", "b"):
        write(tmp_path / "others" / f"{name}.csv", "id,prompt\n0,a bridge")
    with pytest.raises(InputError, match=r"\(a\.csv and b\.csv\)"):
        texts(tmp_path / "others")
