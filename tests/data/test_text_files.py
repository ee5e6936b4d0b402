import gzip
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from securefed.data import prepare
from securefed.data.cleaning.numbers import read_plainly, readings
from securefed.errors import DataError


def text(frame, **options):
    return frame.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def with_cell(frame, column, value, row=4):
    frame = frame.astype({column: object})
    frame.loc[row, column] = value
    return frame


def german(number):
    return f"{number:,.2f}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "bom": lambda f: text(f).encode("utf-8-sig"),
    "utf-16 tabs": lambda f: text(f, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 unmarked": lambda f: text(f).encode("utf-16-le"),
    "code page": lambda f: text(f).encode("cp1252"),
    "stray byte": lambda f: b"Export \x96 final\n" + text(f).encode(),
    "gzip": lambda f: gzip.compress(text(f).encode()),
    "old mac": lambda f: text(f, lineterminator="\r"),
    "decimal commas": lambda f: text(f, sep=";", decimal=","),
    "quoted commas": lambda f: text(f, decimal=","),
    "thousands": lambda f: text(f.assign(cost=f.cost.map("{:,.2f}".format))),
    "german thousands": lambda f: text(f.assign(cost=f.cost.map(german)), sep=";"),
    "sep line": lambda f: "sep=|\n" + text(f, sep="|"),
    "title": lambda f: 'Export of age, "died\n\n,,,,,\n' + text(f),
    "empty rows": lambda f: text(f).replace("\n", "\n\n,,,,,\n", 3),
    "footer": lambda f: text(f) + "\n(120 rows affected)\n\x1a",
    "write.csv": lambda f: text(f, index=True, quoting=2),
    "write.table": lambda f: text(f, index=True, index_label=False, sep=" ", quoting=2),
    "trailing separator": lambda f: text(f).replace("\n", ",\n").replace("city,", "city"),
    "spaces": lambda f: text(f).replace(",", " , "),
    "upper case": lambda f: text(f).upper(),
    "decomposed accents": lambda f: text(f).replace("ü", "u\u0308"),
    "yes and no": lambda f: text(f.assign(died=f.died.map({0: "no", 1: "Yes"}))),
    "true and false": lambda f: text(f.astype({"aspirin": bool})),
    "floats": lambda f: text(f.astype({"aspirin": float}), sep=";", decimal=","),
    "notes": lambda f: text(f.assign(note='one, "two"\nthree')),
    "wide digits": lambda f: text(f).replace("5", "５"),
    "column order": lambda f: text(f[f.columns[::-1]]),
}


@pytest.mark.parametrize("variant", SAVED)
def test_a_file_as_people_save_it_gives_the_same_rows(variant, cohort, study, save):
    site = prepare(study, save(SAVED[variant](cohort)))
    assert (site.digest(), site.dropped) == (prepare(study, cohort).digest(), 0)


@pytest.mark.parametrize("code", ["", "NA", " n/a", ".", "NULL", "NaN", "#N/A", "None"])
def test_a_missing_value_drops_its_row_from_both_models(code, cohort, study, save):
    site = prepare(study, save(with_cell(with_cell(cohort, "cost", code), "sex", code, row=9)))
    assert (site.n, site.dropped) == (118, 2)
    assert_array_equal(
        site.rows.whole().models["propensity"].design,
        prepare(study, cohort.drop([4, 9])).rows.whole().models["propensity"].design,
    )


def test_a_declared_level_is_never_missing(cohort, study, save):
    frame = cohort.assign(city=cohort.city.replace({"Basel": "None", "Genève": "NA"}))
    renamed = study.replace(levels={**study.levels, "city": ["None", "NA", "Zürich"]})
    assert prepare(renamed, save(frame)).digest() == prepare(study, cohort).digest()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("age", "unknown", "'age' should hold numbers, but has text: 'unknown' in row 6"),
        ("age", "no", "has text: 'no' in row 6"),
        ("age", "1_0", "has text"),
        ("age", "1,234", "decimals or thousands: '1,234' in row 6. Name the decimal mark"),
        ("cost", "1,234", "decimals or thousands"),
        ("cost", "12,5", "decimal points in some rows and decimal commas in others"),
        ("cost", "1e999", "infinite"),
        ("sex", "X", "not among its levels ('F', 'M'): 'X' in row 6"),
        ("sex", "\x1b[2J", r"'\x1b[2J' in row 6"),
        ("aspirin", 2, "under [levels] in the study, where the second means treated"),
    ],
)
def test_a_doubtful_cell_is_reported_with_its_row(column, value, message, cohort, study, save):
    with pytest.raises(DataError, match=f"^site.csv: .*{re.escape(message)}"):
        prepare(study, save(with_cell(cohort, column, value)))


@pytest.mark.parametrize(("mark", "value"), [(".", 1234), (",", 1.234)])
def test_the_mapping_settles_the_decimal_mark(mark, value, cohort, study, save):
    path = save(cohort.assign(cost="1,234"), f'decimal = "{mark}"')
    assert_array_equal(prepare(study, path).rows.whole().models["outcome"].design[:, 3], value)


def test_a_point_between_semicolons_needs_evidence(cohort, study, save):
    frame = cohort.assign(cost="1.234")
    for doubtful in (frame, frame.assign(age="61,5")):
        with pytest.raises(DataError, match="decimals or thousands"):
            prepare(study, save(text(doubtful, sep=";")))
    site = prepare(study, save(text(frame.assign(age=61.5), sep=";")))
    assert_array_equal(site.rows.whole().models["outcome"].design[:, 3], 1.234)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda t: t[:-12], "Row 121 has"),
        (lambda t: t.replace(".", ",", 1), "Row 2 has 7 cells, but the header has 6"),
        (lambda t: t.replace("Basel", '"Basel', 1), "opens a quote"),
        (lambda t: t.replace("\n", "\nward 2\n", 1), "Row 2 has 1 cells"),
        (lambda t: t.replace("cost", "age"), "More than one column could be 'age'"),
        (lambda t: t.partition("\n")[0], "no rows of data"),
        (lambda t: t.partition("\n")[2], "none of the study's columns"),
        (lambda t: "", "It is empty"),
        (lambda t: gzip.compress(t.encode())[:-99], "damaged or cut short"),
        (lambda t: b"PK\x03\x04 not really", "damaged or cut short"),
        (lambda t: b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
        (lambda t: t.encode("cp850"), "set encoding in the mapping file"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, cohort, study, save):
    with pytest.raises(DataError, match=re.escape(message)):
        prepare(study, save(damage(text(cohort))))


def test_the_mapping_translates_a_sites_export(cohort, study, save):
    theirs = cohort.assign(
        aspirin=2 - cohort.aspirin, sex=cohort.sex.map({"F": "weiblich", "M": "männlich"})
    )
    theirs = with_cell(with_cell(theirs, "age", 999), "sex", "?", row=5)
    theirs = theirs.rename(columns={"age": "Alter (Jahre)", "sex": "Geschlecht"})
    mapping = """
        encoding = "cp850"
        separator = ":"
        header_row = 2
        missing = { age = [999] }
        rename = { "alter (jahre)" = "age", Geschlecht = "sex" }
        recode.aspirin = { 1 = 1, 2 = 0 }
        recode.Geschlecht = { weiblich = "F", "Männlich" = "M", "?" = "" }
    """
    site = prepare(study, save(f"Titel\n{text(theirs, sep=':')}".encode("cp850"), mapping))
    assert (site.digest(), site.dropped) == (prepare(study, cohort.drop([4, 5])).digest(), 2)


@pytest.mark.parametrize(
    ("mapping", "message"),
    [
        ('seperator = ";"', "Did you mean 'separator'"),
        ('encoding = "rot13"', "not an encoding"),
        ('encoding = "ascii"', "not in the expected encoding"),
        ('decimal = ","', 'does not fit decimal = ","'),
        ("version = 2", "version cannot be"),
        ("header_row = 500", "no header in row 500"),
        ("recode.asprin = { 0 = 1, 1 = 0 }", "Did you mean 'aspirin'"),
    ],
)
def test_a_wrong_mapping_is_refused(mapping, message, cohort, study, save):
    with pytest.raises(DataError, match=message):
        prepare(study, save(cohort, mapping))


@settings(derandomize=True, database=None, deadline=None, max_examples=60)
@given(
    st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.sampled_from(".,")
)
def test_doubles_are_read_to_the_last_bit(numbers, mark):
    texts = [repr(number).replace(".", mark) for number in numbers]
    assert [readings(each)[mark] for each in texts] == numbers
    for dtype in (object, "string[pyarrow]"):
        assert read_plainly(pd.Series(texts, dtype=dtype), mark)[0].tolist() == numbers


@settings(derandomize=True, database=None, deadline=None, max_examples=300)
@given(st.text("019.,-+ex_ na", max_size=6), st.sampled_from(".,"))
def test_the_fast_routes_accept_nothing_that_the_careful_one_reads_otherwise(cell, mark):
    for dtype in (object, "string[pyarrow]"):
        read = read_plainly(pd.Series([cell], dtype=dtype), mark)
        if read is not None and not np.isnan(read[0][0]):
            assert readings(cell).get(mark) == read[0][0]
