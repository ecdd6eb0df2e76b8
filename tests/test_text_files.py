import subprocess
import sys

import pytest

from cosim.errors import InputError
from cosim.reading.table import read_rows
from cosim.reading.text import read_text, read_toml


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "file.txt"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def numbers(path):
    with read_rows(path, ("bus", "load")) as rows:
        return [(row.whole("bus"), row.number("load")) for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(saved, encoding, newline):
    text = f'name = "Zürich"{newline}seed = 1{newline}'
    assert read_toml(saved(text.encode(encoding))) == {"name": "Zürich", "seed": 1}


@pytest.mark.filterwarnings("ignore:.*read as cp1252")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_the_first_accent_may_come_late(saved, encoding):
    text = "0.02,1.04\n" * 100_000 + "5 €, Zürich, São Paulo\n"
    assert read_text(saved(text.encode(encoding))) == text


@pytest.mark.parametrize("name", ["°", "µs", "Zürich", "Genève", "Tromsø", "São Paulo", "Besançon", "Itaipú"])
def test_western_files_with_one_accent(saved, name):
    table = f"time,{name}\n" + "0.02,69398.637111,-189155.045989\n" * 50
    with pytest.warns(UserWarning, match="read as cp1252"):
        assert read_text(saved(table.encode("cp1252"))) == table
        assert read_toml(saved(f'name = "{name}"\n'.encode("cp1252"))) == {"name": name}


@pytest.mark.filterwarnings("error")
def test_an_empty_file_and_the_end_mark_of_old_programs(saved):
    assert read_text(saved(b"")) == ""
    assert read_toml(saved(b"seed = 1\r\n\x1a")) == {"seed": 1}


def test_files_that_are_not_text(saved, tmp_path):
    for content, cause in [(b"PK\x03\x04", "zip"), (bytes(range(256)), "binary"), (b"%PDF-1.4\n", "pdf")]:
        with pytest.raises(InputError, match=f"{cause}.*not plain text"):
            read_text(saved(content))
    with pytest.raises(InputError, match="line 2, column load"):  # cut short in the middle of a character
        numbers(saved("bus,load\n1,1.25".encode("utf-16")[:-1]))
    with pytest.raises(InputError, match="is a folder"):
        read_text(tmp_path)
    with pytest.raises(InputError, match="no such file. Did you mean file.txt"):
        read_text(tmp_path / "fiel.txt")
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_text(saved("a" * 1_000_001), limit=1_000_000)


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("case = “ieee9”", "curly"),
        (r'case = "C:\Users\me"', "backslash"),
        (r'case = "cases\new"', "backslash"),
        ("case = ieee9", "needs quotes"),
        ("duration = 1,5", "with a point"),
        ("seed = 2", "each key once"),
        ("buses = [1, 2", "not valid TOML"),
    ],
)
def test_toml_mistakes(saved, line, hint):
    with pytest.raises(InputError, match=f"file.txt, line 2.*{hint}"):
        read_toml(saved(f"seed = 1\n{line}\n"))


def test_toml_with_a_correct_windows_path(saved):
    assert read_toml(saved(r'case = "cases\\new"')) == {"case": r"cases\new"}


def test_toml_needs_no_numpy():
    code = "import sys, cosim.reading.text; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    "text",
    [
        "bus,load\n1,1.025\n2,-0.5",
        "bus;load\n1;1,025\n2;-0,5\n",
        "bus;load\n1;1.025\n2;-0.5\n",
        "bus\tload\n1\t1,025\n2\t−5,0E-01\n",
        'bus,load\n"1","1,025"\n2,"-0,5"\n',
        "sep=:\nbus:load\n1:1.025\n2:-0.5\n",
        "Loads, by bus\n\n BUS , Load ,,\n1, 1.025 ,,\n,,,\n\n2,-0.5,,\n",
        "# bus,load\n1,1.025\nbus,load\n2,-0.5\n",
        'load,note,bus\n1.025,"two\nlines, quoted",1\n-0.5,,2\n',
    ],
)
def test_table_dialects(saved, text):
    assert numbers(saved(text)) == [(1, 1.025), (2, -0.5)]


@pytest.mark.parametrize("cell", ["1,104.5", "1.104,5", "1 104,5", "1'104.5"])
def test_thousands_with_one_reading(saved, cell):
    assert numbers(saved(f"bus;load\n1;{cell}\n")) == [(1, 1104.5)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bus,load\n1,"1,104"\n2,0.5\n', "line 2, column load: '1,104' is ambiguous"),
        ("bus;load\n1;1.104\n2;0,5\n", "line 2, column load: '1.104' is ambiguous"),
        ("bus;load\n1;1,104\n", "ambiguous"),
        ("bus,load\n\n1,5 MW\n", "line 3, column load: '5 MW' is not a number"),
        ("bus,load\n1,1_0\n", "not a number"),
        ("bus,load\n1,0,5\n", "line 2: 3 cells under 2"),
        ("bus,,load\n1,0,5\n", "line 2, column 2.*no name"),
        ('bus,load,note\n1,1,"open\n2,2,\n', "line 2: a quote"),
        ("bus,load,Load\n1,2,3\n", "load appears twice"),
        ("bus,laod\n1,2\n", "load is missing.*laod"),
        ("1,2\n", "no row names the columns"),
        ("\n", "is empty"),
    ],
)
def test_table_mistakes(saved, text, message):
    with pytest.raises(InputError, match=message):
        numbers(saved(text))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Наброс нагрузки", "cp1251"),
        ("Βραχυκύκλωμα", "cp1253"),
        ("短路故障", "gb18030"),
        ("負荷変動", "cp932"),
        ("부하 증가", "cp949"),
        ("Kurzschluss bei Zürich – Größe ±2 %, 20 °C", "cp1252"),
    ],
)
def test_a_code_page_is_found_and_named(saved, name, encoding):
    with pytest.warns(UserWarning, match=f"read as {encoding}"):
        assert read_toml(saved(f'seed = 1\nname = "{name}"\n'.encode(encoding)))["name"] == name
